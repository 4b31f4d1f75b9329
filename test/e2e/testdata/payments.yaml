# A service behind nginx's forward auth. It answers with the claims that it was told.
apiVersion: v1
kind: ConfigMap
metadata:
  name: nginx
data:
  nginx.conf: |
    daemon off;
    master_process off;
    pid /tmp/nginx.pid;
    events {}
    http {
      access_log off;
      client_body_temp_path /tmp; proxy_temp_path /tmp; fastcgi_temp_path /tmp; scgi_temp_path /tmp; uwsgi_temp_path /tmp;
      server {
        listen 8080;
        location / {
          auth_request /auth;
          auth_request_set $team $upstream_http_x_team;
          auth_request_set $expires $upstream_http_x_expires;
          proxy_set_header X-Team $team;
          proxy_set_header X-Expires $expires;
          proxy_pass http://127.0.0.1:8000;
        }
        location = /auth {
          internal;
          proxy_pass https://sdjwt-operator-verifier.sdjwt-system.svc/v1/auth/shop/payments;
          proxy_pass_request_body off;
          proxy_set_header Content-Length "";
          proxy_next_upstream off;
          proxy_ssl_verify on;
          proxy_ssl_trusted_certificate /ca/ca.crt;
        }
      }
      server {
        listen 127.0.0.1:8000;
        return 200 "team=$http_x_team exp=$http_x_expires";
      }
    }
---
apiVersion: v1
kind: Pod
metadata:
  name: payments
  labels: {app: payments}
spec:
  terminationGracePeriodSeconds: 1
  containers:
  - name: nginx
    image: toolbox:e2e
    command: [nginx, -e, stderr, -c, /nginx/nginx.conf]
    readinessProbe: {tcpSocket: {port: 8080}, periodSeconds: 1, failureThreshold: 30}
    volumeMounts:
    - {name: nginx, mountPath: /nginx}
    - {name: ca, mountPath: /ca}
    - {name: tmp, mountPath: /tmp}
  volumes:
  - {name: nginx, configMap: {name: nginx}}
  - {name: ca, configMap: {name: verifier-ca}}
  - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: payments
spec:
  selector: {app: payments}
  ports: [{port: 80, targetPort: 8080}]
