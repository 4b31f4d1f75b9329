# Two pods of one account, which fetch their own credentials.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: billing
---
apiVersion: sdjwt.dev/v1alpha1
kind: IssuerKey
metadata:
  name: workloads
spec:
  holders: Pods
  rotation: {publishAhead: 3s}
---
apiVersion: sdjwt.dev/v1alpha1
kind: SDCredential
metadata:
  name: billing
spec:
  issuerKeyRef: {name: workloads}
  type: https://example.com/workload
  serviceAccountName: billing
  holder: {binding: Pod}
  podClaims: [name, node, images]
  claims: {team: shop}
  duration: 50s
  renewBefore: 25s # covers the Lease of a controller that is gone
---
apiVersion: sdjwt.dev/v1alpha1
kind: PresentationPolicy
metadata:
  name: payments
spec:
  issuers: [{issuerKeyRef: {name: workloads}}]
  audience: https://payments.example
  rule: claims.pod.name.startsWith('billing-') && claims.pod.node != '' && 'toolbox:e2e' in claims.pod.images
  # The service echoes these two headers, so each answer shows the caller's key.
  headers: {X-Team: team, X-Expires: cnf.jwk.x}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: billing
spec:
  replicas: 2
  selector: {matchLabels: {app: billing}}
  template:
    metadata:
      labels: {app: billing}
    spec:
      serviceAccountName: billing
      automountServiceAccountToken: false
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
        - --disclose=pod
        securityContext: {readOnlyRootFilesystem: true}
        volumeMounts: [{name: credential, mountPath: /var/run/sdjwt, readOnly: true}]
      containers:
      - {name: app, image: toolbox:e2e}
      volumes:
      - name: credential
        projected:
          sources:
          - secret: {name: billing}
          - serviceAccountToken: {path: token, audience: https://sdjwt-operator-issuance.sdjwt-system.svc}
