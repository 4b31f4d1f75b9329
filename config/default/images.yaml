# Has `images`, in this kustomization or in one that builds on it, set the sidecars' image too.
images:
- {kind: Deployment, path: "spec/template/spec/containers[]/env[]/value"}
