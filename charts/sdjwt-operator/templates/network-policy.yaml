{{- if .Values.networkPolicy.enabled }}
{{- range $component := list "controller" "verifier" }}
{{- $rules := list }}
{{- with $.Values.networkPolicy.metricsFrom }}
{{- $rules = append $rules (dict "from" . "ports" (list (dict "port" 9090))) }}
{{- end }}
{{- if and (eq $component "controller") (include "sdjwt.issuanceURL" $) }}
{{- /* Any pod may ask for its credential, and a standby relays to the leader. */}}
{{- $rules = append $rules (dict "ports" (list (dict "port" 8443))) }}
{{- end }}
{{- if and (eq $component "controller") (include "sdjwt.injection" $) }}
{{- $rules = append $rules (dict "ports" (list (dict "port" 9443))) }}
{{- end }}
{{- if eq $component "verifier" }}
{{- /* No selector names the API server, so HTTPS is open to all. */}}
{{- $rules = append $rules (dict "ports" (list (dict "port" 8443))) }}
{{- with $.Values.networkPolicy.httpFrom }}
{{- $rules = append $rules (dict "from" . "ports" (list (dict "port" 8080))) }}
{{- end }}
{{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "sdjwt.metadata" (list $ $component) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "sdjwt.labels" (list $ $component) | nindent 6 }}
  policyTypes: [Ingress]
  {{- with $rules }}
  ingress:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
