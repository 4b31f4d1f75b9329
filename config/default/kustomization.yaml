# The chart with its default values, in sdjwt-system. The namespace also stands in
# flags and in the webhook's selector, so for another one use `helm template`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- namespace.yaml
- ../crd
- ../rbac
- controller.yaml
- verifier.yaml
configurations:
- images.yaml
