apiVersion: v1
kind: Namespace
metadata:
  name: guarded
  labels: {sdjwt.dev/admission: enabled}
  annotations: {sdjwt.dev/policy: shop/payments}
---
apiVersion: sdjwt.dev/v1alpha1
kind: SDCredential
metadata:
  name: deployer
  namespace: shop
spec:
  issuerKeyRef: {name: corp}
  type: https://example.com/workload
  claims: {team: platform}
