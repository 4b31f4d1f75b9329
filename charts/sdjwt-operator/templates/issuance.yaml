{{- if include "sdjwt.issuanceURL" . }}
apiVersion: v1
kind: Service
metadata:
  {{- include "sdjwt.metadata" (list $ "issuance") | nindent 2 }}
spec:
  selector:
    {{- include "sdjwt.labels" (list $ "controller") | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: issuance, appProtocol: https}
{{- end }}
