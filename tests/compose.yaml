# SQL Server and Oracle for the behavioural suite. Starting it accepts both vendors' licences.
#
#   export TEST_PASSWORD=Some_password_1
#   docker compose -f tests/compose.yaml up --wait
#   export ROWCAST_TEST_MSSQL_URL=mssql://sa:$TEST_PASSWORD@127.0.0.1:1433/master
#   export ROWCAST_TEST_ORACLE_URL=oracle://system:$TEST_PASSWORD@127.0.0.1:1521/FREEPDB1
#   make test
services:
  mssql:
    image: mcr.microsoft.com/mssql/server:2022-latest
    environment:
      ACCEPT_EULA: "Y"
      MSSQL_SA_PASSWORD: ${TEST_PASSWORD:?}
    ports: ["127.0.0.1:1433:1433"]
    healthcheck:
      test: SQLCMDPASSWORD=$$MSSQL_SA_PASSWORD /opt/mssql-tools18/bin/sqlcmd -C -U sa -Q "SELECT 1"
      interval: 5s
      retries: 60
  oracle:
    image: gvenzl/oracle-free:23-slim-faststart
    environment:
      ORACLE_PASSWORD: ${TEST_PASSWORD:?}
    ports: ["127.0.0.1:1521:1521"]
    healthcheck:
      test: healthcheck.sh
      interval: 5s
      retries: 60
