{{- range $component := list "controller" "verifier" }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "sdjwt.metadata" (list $ $component) | nindent 2 }}
  {{- with (get $.Values $component).serviceAccountAnnotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- $rules := ($.Files.Get (printf "files/%s-role.yaml" $component) | fromYaml).rules }}
{{- range $namespace := $.Values.namespaces }}
{{- include "sdjwt.grant" (list $ $component $namespace "" (include "sdjwt.namespacedRules" $rules | fromYamlArray)) }}
{{- else }}
{{- include "sdjwt.grant" (list $ $component "" "" $rules) }}
{{- end }}
{{- end }}

{{- include "sdjwt.grant" (list $ "controller" .Release.Namespace "-own" (include "sdjwt.ownRules" . | fromYamlArray)) }}

{{- if include "sdjwt.webhook" . }}
{{- $rule := dict "apiGroups" (list "admissionregistration.k8s.io") "resources" (list "validatingwebhookconfigurations") "resourceNames" (list (include "sdjwt.webhook" .)) "verbs" (list "get" "update") }}
{{- include "sdjwt.grant" (list $ "controller" "" "-webhook" (list $rule)) }}
{{- end }}

{{- with include "sdjwt.injection" . }}
{{- $rule := dict "apiGroups" (list "admissionregistration.k8s.io") "resources" (list "mutatingwebhookconfigurations") "resourceNames" (list .) "verbs" (list "get" "update") }}
{{- include "sdjwt.grant" (list $ "controller" "" "-injection" (list $rule)) }}
{{- end }}

{{- if include "sdjwt.issuanceURL" . }}
{{- $reviews := dict "apiGroups" (list "authentication.k8s.io") "resources" (list "tokenreviews") "verbs" (list "create") }}
{{- $pods := dict "apiGroups" (list "") "resources" (list "pods") "verbs" (list "get") }}
{{- include "sdjwt.grant" (list $ "controller" "" "-issuance" (ternary (list $reviews $pods) (list $reviews) (empty .Values.namespaces))) }}
{{- range .Values.namespaces }}
{{- include "sdjwt.grant" (list $ "controller" . "-issuance" (list $pods)) }}
{{- end }}
{{- end }}
