apiVersion: sdjwt.dev/v1alpha1
kind: IssuerKey
metadata:
  name: corp
