{{- if and .Values.rbac.aggregate (not .Values.namespaces) }}
{{- $write := list "create" "update" "patch" "delete" "deletecollection" }}
{{- $roles := dict
  "view" (dict "resources" (list "issuerkeys" "presentationpolicies" "sdcredentials" "statuslists") "verbs" (list "get" "list" "watch"))
  "edit" (dict "resources" (list "sdcredentials") "verbs" $write)
  "admin" (dict "resources" (list "issuerkeys" "presentationpolicies") "verbs" $write)
}}
{{- range $role, $rule := $roles }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "sdjwt.name" $ }}-{{ $role }}
  labels:
    {{- include "sdjwt.labels" (list $ "user-roles") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - apiGroups: [sdjwt.dev]
    {{- toYaml $rule | nindent 4 }}
{{- end }}
{{- end }}
