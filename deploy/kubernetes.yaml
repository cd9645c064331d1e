# Two pods, each with a relay and two workers. One relay reads; the other stands by.
# Build and push the image, set it and the two URLs below, then:
#
#   kubectl create configmap rowcast --from-file=deploy/rowcast.json
#   kubectl create configmap rowcast-mappings --from-file=mappings/
#   kubectl create secret generic rowcast --from-env-file=passwords.env  # COUCHDB_PASSWORD, POSTGRES_PASSWORD
#   kubectl apply -f deploy/kubernetes.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: rowcast
spec:
  replicas: 2
  selector:
    matchLabels: { app: rowcast }
  template:
    metadata:
      labels: { app: rowcast }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
    spec:
      securityContext: { runAsNonRoot: true, runAsUser: 1000 }
      terminationGracePeriodSeconds: 30
      containers:
        - name: rowcast
          image: rowcast:0.1.0
          args: [run, --create-tables, --workers, "2", --log-format, json]
          env:
            - { name: ROWCAST_CONFIG, value: /etc/rowcast/config/rowcast.json }
            - { name: ROWCAST_MAPPINGS, value: /etc/rowcast/mappings }
            - { name: COUCHDB_URL, value: "http://couchdb:5984/shop" }
            - { name: POSTGRES_URL, value: "postgresql://postgres@postgres:5432/shop" }
            # The kubelet and Prometheus come from outside the pod.
            - { name: METRICS_HOST, value: 0.0.0.0 }
            # Set here, so that a Service called metrics cannot set it.
            - { name: METRICS_PORT, value: "9090" }
          envFrom:
            - secretRef: { name: rowcast }
          ports:
            - { name: metrics, containerPort: 9090 }
          startupProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext: { allowPrivilegeEscalation: false }
          volumeMounts:
            - { name: config, mountPath: /etc/rowcast/config, readOnly: true }
            - { name: mappings, mountPath: /etc/rowcast/mappings, readOnly: true }
      volumes:
        - { name: config, configMap: { name: rowcast } }
        - { name: mappings, configMap: { name: rowcast-mappings } }
