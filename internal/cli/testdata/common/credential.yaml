apiVersion: sdjwt.dev/v1alpha1
kind: SDCredential
metadata: {name: billing, namespace: shop}
spec:
  issuerKeyRef: {name: corp}
  type: https://example.com/workload
  serviceAccountName: billing
  duration: 1h
  claims: {team: shop, roles: [read, refund], "a,b": 1}
  disclosable: ["*", "roles[*]"]
