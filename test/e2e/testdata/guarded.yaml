# A service behind a guard. It answers with the claims that it was told.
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
        listen 127.0.0.1:8000;
        return 200 "team=$http_x_team$http_authorization exp=$http_x_expires";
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
  initContainers:
  - name: guard
    image: sdjwt-operator:e2e
    restartPolicy: Always
    command: [sdjwt, guard, --policy=/policy, --upstream=http://127.0.0.1:8000, --open=/healthz]
    volumeMounts: [{name: policy, mountPath: /policy, readOnly: true}]
  containers:
  - name: nginx
    image: toolbox:e2e
    command: [nginx, -e, stderr, -c, /nginx/nginx.conf]
    readinessProbe: {httpGet: {port: 8100, path: /healthz}, periodSeconds: 1, failureThreshold: 30}
    volumeMounts:
    - {name: nginx, mountPath: /nginx}
    - {name: tmp, mountPath: /tmp}
  volumes:
  - {name: policy, secret: {secretName: payments-policy}}
  - {name: nginx, configMap: {name: nginx}}
  - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: payments
spec:
  selector: {app: payments}
  ports: [{port: 80, targetPort: 8100}]
