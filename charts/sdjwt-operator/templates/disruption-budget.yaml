{{- if .Values.podDisruptionBudget.enabled }}
{{- range list "controller" "verifier" }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "sdjwt.metadata" (list $ .) | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "sdjwt.labels" (list $ .) | nindent 6 }}
{{- end }}
{{- end }}
