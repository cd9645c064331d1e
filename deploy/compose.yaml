# CouchDB, Postgres, a relay and two appliers.
#
#   export COUCHDB_PASSWORD=... POSTGRES_PASSWORD=...
#   docker compose -f deploy/compose.yaml up --build
x-rowcast: &rowcast
  build: ..
  restart: unless-stopped
  environment:
    ROWCAST_CONFIG: /etc/rowcast/rowcast.json
    ROWCAST_MAPPINGS: /etc/rowcast/mappings
    COUCHDB_URL: http://couchdb:5984/shop
    COUCHDB_PASSWORD: ${COUCHDB_PASSWORD:?}
    POSTGRES_URL: postgresql://postgres@postgres:5432/shop
    POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
  volumes:
    - ./rowcast.json:/etc/rowcast/rowcast.json:ro
    - ../mappings:/etc/rowcast/mappings:ro
  depends_on:
    couchdb: { condition: service_healthy }
    postgres: { condition: service_healthy }
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9090/readyz')"]

services:
  couchdb:
    image: couchdb:3
    environment:
      COUCHDB_USER: admin
      COUCHDB_PASSWORD: ${COUCHDB_PASSWORD:?}
    ports: ["127.0.0.1:5984:5984"]
    volumes: ["couchdb:/opt/couchdb/data"]
    healthcheck:
      # Also creates the database; 412 means that it is there. curl reads the password from its input.
      test: >-
        echo "user = admin:$$COUCHDB_PASSWORD"
        | curl -s -K - -o /dev/null -w '%{http_code}' -X PUT http://127.0.0.1:5984/shop
        | grep -Eq '20[12]|412'
      interval: 5s
      retries: 20

  postgres:
    image: postgres:18
    environment:
      POSTGRES_DB: shop
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    ports: ["127.0.0.1:5432:5432"]
    volumes: ["postgres:/var/lib/postgresql"]
    healthcheck:
      test: pg_isready -h 127.0.0.1 -U postgres
      interval: 5s
      retries: 20

  relay:
    <<: *rowcast
    command: [relay]

  applier:
    <<: *rowcast
    command: [apply, --create-tables, --workers, "1"]
    deploy: { replicas: 2 }

volumes:
  couchdb:
  postgres:
