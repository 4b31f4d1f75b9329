apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
# Deleting a CRD deletes all its objects, so Argo CD must never do that by itself.
commonAnnotations:
  argocd.argoproj.io/sync-options: Prune=false,Delete=false
resources:
- bases/sdjwt.dev_issuerkeys.yaml
- bases/sdjwt.dev_presentationpolicies.yaml
- bases/sdjwt.dev_sdcredentials.yaml
- bases/sdjwt.dev_statuslists.yaml
