apiVersion: v1
kind: Namespace
metadata:
  name: sdjwt-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
