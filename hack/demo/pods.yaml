apiVersion: sdjwt.dev/v1alpha1
kind: IssuerKey
metadata:
  name: workloads
spec:
  holders: Pods
---
apiVersion: sdjwt.dev/v1alpha1
kind: SDCredential
metadata:
  name: orders
spec:
  issuerKeyRef: {name: workloads}
  type: https://example.com/workload
  serviceAccountName: orders
  holder: {binding: Pod}
  podClaims: [name]
---
apiVersion: sdjwt.dev/v1alpha1
kind: PresentationPolicy
metadata:
  name: pods
spec:
  issuers:
  - issuerKeyRef: {name: workloads}
  audience: https://payments.example
