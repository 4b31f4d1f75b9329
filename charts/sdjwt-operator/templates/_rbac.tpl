{{/*
Takes (list $ COMPONENT NAMESPACE SUFFIX RULES). Gives a component's service account
these rules: in a Role or, if NAMESPACE is empty, in a ClusterRole.
*/}}
{{- define "sdjwt.grant" -}}
{{- $root := first . -}}
{{- $component := list $root (index . 1) -}}
{{- $namespace := index . 2 -}}
{{- $account := printf "%s-%s" (include "sdjwt.name" $root) (index . 1) -}}
{{- $kind := ternary "ClusterRole" "Role" (empty $namespace) -}}
{{- $metadata := dict "name" (print $account (index . 3)) "labels" (include "sdjwt.labels" $component | fromYaml) -}}
{{- if $namespace }}{{ $_ := set $metadata "namespace" $namespace }}{{ end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- toYaml $metadata | nindent 2 }}
rules:
  {{- toYaml (last .) | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- toYaml $metadata | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ $metadata.name }}
subjects:
  - kind: ServiceAccount
    name: {{ $account }}
    namespace: {{ $root.Release.Namespace | quote }}
{{- end }}

{{/* Takes a list of rules, and leaves out Namespaces, which a Role cannot list. */}}
{{- define "sdjwt.namespacedRules" -}}
{{- range $rule := . }}
{{- with without $rule.resources "namespaces" }}
- {{ merge (dict "resources" .) (omit $rule "resources") | toJson }}
{{- end }}
{{- end }}
{{- end }}

{{/* The controller's rights in its own namespace. */}}
{{- define "sdjwt.ownRules" -}}
{{- $verifier := include "sdjwt.verifier" . -}}
- {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
- {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [sdjwt-operator-controller], verbs: [get, update]}
- {apiGroups: ["", events.k8s.io], resources: [events], verbs: [create, patch]}
- {apiGroups: [""], resources: [secrets], resourceNames: [{{ $verifier }}-ca, {{ $verifier }}-tls], verbs: [get, create, patch]}
- {apiGroups: [""], resources: [configmaps], resourceNames: [{{ $verifier }}-ca], verbs: [get, create, patch]}
{{- $services := print (include "sdjwt.name" .) "-services" }}
- {apiGroups: [""], resources: [secrets], resourceNames: [{{ $services }}-ca, {{ $services }}-serving], verbs: [get, create, patch]}
{{- if include "sdjwt.issuanceURL" . }}
- {apiGroups: [""], resources: [secrets], resourceNames: [sdjwt-operator-issuance-ca, sdjwt-operator-issuance-serving], verbs: [get, create, patch]}
{{- end }}
{{- with include "sdjwt.injection" . }}
- {apiGroups: [""], resources: [secrets], resourceNames: [{{ . }}-ca, {{ . }}-serving], verbs: [get, create, patch]}
{{- end }}
{{- with include "sdjwt.tlsSource" . }}
- {apiGroups: [""], resources: [secrets], resourceNames: [{{ quote . }}], verbs: [get]}
{{- end }}
{{- end }}
