# Rendered from charts/sdjwt-operator by `make generate`. DO NOT EDIT.
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: sdjwt-operator-controller
  namespace: "sdjwt-system"
  labels:
    app.kubernetes.io/name: sdjwt-operator
    app.kubernetes.io/instance: "sdjwt-operator"
    app.kubernetes.io/component: controller
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: sdjwt-operator-verifier
  namespace: "sdjwt-system"
  labels:
    app.kubernetes.io/name: sdjwt-operator
    app.kubernetes.io/instance: "sdjwt-operator"
    app.kubernetes.io/component: verifier
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  labels:
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: sdjwt-operator
    app.kubernetes.io/name: sdjwt-operator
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
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  labels:
    app.kubernetes.io/component: verifier
    app.kubernetes.io/instance: sdjwt-operator
    app.kubernetes.io/name: sdjwt-operator
  name: sdjwt-operator-verifier
rules:
  - apiGroups:
    - sdjwt.dev
    resources:
    - issuerkeys
    - presentationpolicies
    - statuslists
    verbs:
    - get
    - list
    - watch
  - apiGroups:
    - ""
    resources:
    - namespaces
    verbs:
    - get
    - list
    - watch
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  labels:
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: sdjwt-operator
    app.kubernetes.io/name: sdjwt-operator
  name: sdjwt-operator-controller-webhook
rules:
  - apiGroups:
    - admissionregistration.k8s.io
    resourceNames:
    - sdjwt-operator
    resources:
    - validatingwebhookconfigurations
    verbs:
    - get
    - update
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  labels:
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: sdjwt-operator
    app.kubernetes.io/name: sdjwt-operator
  name: sdjwt-operator-controller-injection
rules:
  - apiGroups:
    - admissionregistration.k8s.io
    resourceNames:
    - sdjwt-operator-injection
    resources:
    - mutatingwebhookconfigurations
    verbs:
    - get
    - update
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  labels:
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: sdjwt-operator
    app.kubernetes.io/name: sdjwt-operator
  name: sdjwt-operator-controller-issuance
rules:
  - apiGroups:
    - authentication.k8s.io
    resources:
    - tokenreviews
    verbs:
    - create
  - apiGroups:
    - ""
    resources:
    - pods
    verbs:
    - get
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  labels:
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: sdjwt-operator
    app.kubernetes.io/name: sdjwt-operator
  name: sdjwt-operator-controller
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: sdjwt-operator-controller
subjects:
  - kind: ServiceAccount
    name: sdjwt-operator-controller
    namespace: "sdjwt-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  labels:
    app.kubernetes.io/component: verifier
    app.kubernetes.io/instance: sdjwt-operator
    app.kubernetes.io/name: sdjwt-operator
  name: sdjwt-operator-verifier
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: sdjwt-operator-verifier
subjects:
  - kind: ServiceAccount
    name: sdjwt-operator-verifier
    namespace: "sdjwt-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  labels:
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: sdjwt-operator
    app.kubernetes.io/name: sdjwt-operator
  name: sdjwt-operator-controller-webhook
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: sdjwt-operator-controller-webhook
subjects:
  - kind: ServiceAccount
    name: sdjwt-operator-controller
    namespace: "sdjwt-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  labels:
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: sdjwt-operator
    app.kubernetes.io/name: sdjwt-operator
  name: sdjwt-operator-controller-injection
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: sdjwt-operator-controller-injection
subjects:
  - kind: ServiceAccount
    name: sdjwt-operator-controller
    namespace: "sdjwt-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  labels:
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: sdjwt-operator
    app.kubernetes.io/name: sdjwt-operator
  name: sdjwt-operator-controller-issuance
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: sdjwt-operator-controller-issuance
subjects:
  - kind: ServiceAccount
    name: sdjwt-operator-controller
    namespace: "sdjwt-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  labels:
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: sdjwt-operator
    app.kubernetes.io/name: sdjwt-operator
  name: sdjwt-operator-controller-own
  namespace: sdjwt-system
rules:
  - apiGroups:
    - coordination.k8s.io
    resources:
    - leases
    verbs:
    - create
  - apiGroups:
    - coordination.k8s.io
    resourceNames:
    - sdjwt-operator-controller
    resources:
    - leases
    verbs:
    - get
    - update
  - apiGroups:
    - ""
    - events.k8s.io
    resources:
    - events
    verbs:
    - create
    - patch
  - apiGroups:
    - ""
    resourceNames:
    - sdjwt-operator-verifier-ca
    - sdjwt-operator-verifier-tls
    resources:
    - secrets
    verbs:
    - get
    - create
    - patch
  - apiGroups:
    - ""
    resourceNames:
    - sdjwt-operator-verifier-ca
    resources:
    - configmaps
    verbs:
    - get
    - create
    - patch
  - apiGroups:
    - ""
    resourceNames:
    - sdjwt-operator-services-ca
    - sdjwt-operator-services-serving
    resources:
    - secrets
    verbs:
    - get
    - create
    - patch
  - apiGroups:
    - ""
    resourceNames:
    - sdjwt-operator-issuance-ca
    - sdjwt-operator-issuance-serving
    resources:
    - secrets
    verbs:
    - get
    - create
    - patch
  - apiGroups:
    - ""
    resourceNames:
    - sdjwt-operator-injection-ca
    - sdjwt-operator-injection-serving
    resources:
    - secrets
    verbs:
    - get
    - create
    - patch
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  labels:
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: sdjwt-operator
    app.kubernetes.io/name: sdjwt-operator
  name: sdjwt-operator-controller-own
  namespace: sdjwt-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: sdjwt-operator-controller-own
subjects:
  - kind: ServiceAccount
    name: sdjwt-operator-controller
    namespace: "sdjwt-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sdjwt-operator-admin
  labels:
    app.kubernetes.io/name: sdjwt-operator
    app.kubernetes.io/instance: "sdjwt-operator"
    app.kubernetes.io/component: user-roles
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [sdjwt.dev]
    resources:
    - issuerkeys
    - presentationpolicies
    verbs:
    - create
    - update
    - patch
    - delete
    - deletecollection
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sdjwt-operator-edit
  labels:
    app.kubernetes.io/name: sdjwt-operator
    app.kubernetes.io/instance: "sdjwt-operator"
    app.kubernetes.io/component: user-roles
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [sdjwt.dev]
    resources:
    - sdcredentials
    verbs:
    - create
    - update
    - patch
    - delete
    - deletecollection
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sdjwt-operator-view
  labels:
    app.kubernetes.io/name: sdjwt-operator
    app.kubernetes.io/instance: "sdjwt-operator"
    app.kubernetes.io/component: user-roles
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [sdjwt.dev]
    resources:
    - issuerkeys
    - presentationpolicies
    - sdcredentials
    - statuslists
    verbs:
    - get
    - list
    - watch
