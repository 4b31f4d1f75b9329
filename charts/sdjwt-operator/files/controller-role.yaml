---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sdjwt-operator-controller
rules:
- apiGroups:
  - ""
  resources:
  - configmaps
  - namespaces
  verbs:
  - get
  - list
  - watch
- apiGroups:
  - ""
  resources:
  - secrets
  verbs:
  - create
  - delete
  - get
  - list
  - patch
  - update
  - watch
- apiGroups:
  - events.k8s.io
  resources:
  - events
  verbs:
  - create
  - patch
- apiGroups:
  - sdjwt.dev
  resources:
  - issuerkeys
  verbs:
  - get
  - list
  - patch
  - watch
- apiGroups:
  - sdjwt.dev
  resources:
  - issuerkeys/status
  - presentationpolicies/status
  - sdcredentials/status
  verbs:
  - update
- apiGroups:
  - sdjwt.dev
  resources:
  - presentationpolicies
  - sdcredentials
  verbs:
  - get
  - list
  - watch
- apiGroups:
  - sdjwt.dev
  resources:
  - statuslists
  verbs:
  - create
  - delete
  - get
  - list
  - update
  - watch
