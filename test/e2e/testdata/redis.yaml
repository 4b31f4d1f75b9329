apiVersion: v1
kind: Secret
metadata:
  name: redis
stringData: {password: only for this test}
---
apiVersion: v1
kind: Pod
metadata:
  name: redis
  labels: {app: redis}
spec:
  terminationGracePeriodSeconds: 1
  containers:
  - name: redis
    image: toolbox:e2e
    command: [redis-server, --save, "", --requirepass, $(PASSWORD)]
    env: [{name: PASSWORD, valueFrom: {secretKeyRef: {name: redis, key: password}}}]
    readinessProbe: {tcpSocket: {port: 6379}, periodSeconds: 1, failureThreshold: 30}
    securityContext:
      runAsNonRoot: true
      allowPrivilegeEscalation: false
      capabilities: {drop: [ALL]}
      seccompProfile: {type: RuntimeDefault}
---
apiVersion: v1
kind: Service
metadata:
  name: redis
spec:
  selector: {app: redis}
  ports: [{port: 6379}]
