{{- if .Values.keyStores }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "sdjwt.name" . }}-key-stores
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "sdjwt.labels" (list $ "controller") | nindent 4 }}
data:
  stores.yaml: |
    {{- include "sdjwt.keyStores" . | nindent 4 }}
{{- end }}
