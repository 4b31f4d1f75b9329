# orders is a service too, which a Job calls.
apiVersion: sdjwt.dev/v1alpha1
kind: PresentationPolicy
metadata: {name: orders}
spec:
  issuers: [{issuerKeyRef: {name: corp}}]
  audience: https://orders.shop.svc
  rule: claims.team == 'finance'
  secretName: orders-policy
  serviceNames: [orders]
---
apiVersion: sdjwt.dev/v1alpha1
kind: IssuerKey
metadata: {name: corp}
---
# A credential in a Secret, whose proxy has no use for the token that injection projects.
apiVersion: sdjwt.dev/v1alpha1
kind: SDCredential
metadata: {name: report}
spec:
  issuerKeyRef: {name: corp}
  type: https://example.com/workload
  claims: {team: finance}
  services:
  - {url: "https://orders.shop.svc:8080", port: 9001, disclose: [team]}
