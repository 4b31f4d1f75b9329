apiVersion: sdjwt.dev/v1alpha1
kind: PresentationPolicy
metadata:
  name: payments
spec:
  issuers:
  - issuerKeyRef: {name: corp}
  types: [https://example.com/workload]
  audience: https://payments.example
  requiredClaims: [team]
  headers: {X-Team: team}
  secretName: payments-policy
