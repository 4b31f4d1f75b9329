apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- bases/sdjwt.dev_issuerkeys.yaml
- bases/sdjwt.dev_presentationpolicies.yaml
- bases/sdjwt.dev_sdcredentials.yaml
- bases/sdjwt.dev_statuslists.yaml
