apiVersion: sdjwt.dev/v1alpha1
kind: SDCredential
metadata:
  name: billing
spec:
  issuerKeyRef: {name: corp}
  type: https://example.com/workload
  serviceAccountName: billing
  claims:
    team: shop
    roles: [read, refund]
    cost-center: "4711"
