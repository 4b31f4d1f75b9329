# The service: an nginx on loopback, which greets the team in the header X-Team.
apiVersion: v1
kind: ConfigMap
metadata: {name: payments}
data:
  nginx.conf: |
    daemon off; master_process off; pid /tmp/pid; events {}
    http {
      access_log off; client_body_temp_path /tmp; proxy_temp_path /tmp;
      fastcgi_temp_path /tmp; scgi_temp_path /tmp; uwsgi_temp_path /tmp;
      server { listen 127.0.0.1:8080; return 200 "Hello, $http_x_team\n"; }
    }
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: payments}
spec:
  selector: {matchLabels: {app: payments}}
  template:
    metadata:
      labels: {app: payments, sdjwt.dev/guard: payments-policy}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 65534, seccompProfile: {type: RuntimeDefault}}
      containers:
      - name: app
        image: nginx:1.28
        command: [nginx, -e, stderr, -c, /config/nginx.conf]
        ports: [{name: http, containerPort: 8080}]
        readinessProbe: {httpGet: {port: http}, periodSeconds: 2}
        securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
        volumeMounts: [{name: config, mountPath: /config}, {name: tmp, mountPath: /tmp}]
      volumes:
      - {name: config, configMap: {name: payments}}
      - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata: {name: payments}
spec:
  selector: {app: payments}
  ports: [{port: 8080, targetPort: http}]
