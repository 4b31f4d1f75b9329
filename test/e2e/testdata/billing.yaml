# A workload that knows nothing of SD-JWT, with the sidecar.
apiVersion: v1
kind: Pod
metadata:
  name: billing
spec:
  terminationGracePeriodSeconds: 1
  initContainers:
  - name: sdjwt
    image: sdjwt-operator:e2e
    restartPolicy: Always
    command:
    - sdjwt
    - proxy
    - --credential=/var/run/sdjwt
    - --upstream=http://payments.shop.svc
    - --allow-http
    - --audience=https://payments.example
    - --disclose=team
    volumeMounts: [{name: credential, mountPath: /var/run/sdjwt, readOnly: true}]
  containers:
  - {name: app, image: toolbox:e2e}
  volumes:
  - {name: credential, secret: {secretName: billing}}
