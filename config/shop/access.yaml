apiVersion: sdjwt.dev/v1alpha1
kind: IssuerKey                 # made once
metadata: {name: workloads}
spec: {holders: Pods}
---
apiVersion: sdjwt.dev/v1alpha1
kind: SDCredential              # its pods have the label  sdjwt.dev/credential: orders
metadata: {name: orders}
spec:
  issuerKeyRef: {name: workloads}
  type: https://example.com/workload
  serviceAccountName: orders
  holder: {binding: Pod}
  claims: {team: shop, roles: [refund]}
  services:
  - {url: "https://payments.shop.svc:8080", port: 9001, disclose: [team]}
---
apiVersion: sdjwt.dev/v1alpha1
kind: PresentationPolicy        # its pods have the label  sdjwt.dev/guard: payments-policy
metadata: {name: payments}
spec:
  issuers: [{issuerKeyRef: {name: workloads}}]
  audience: https://payments.shop.svc
  headers: {X-Team: team}
  secretName: payments-policy
  serviceNames: [payments]
