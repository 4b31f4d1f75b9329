{{- if .Values.ingress.enabled }}
{{- $url := urlParse (.Values.publicURL | trimSuffix "/") }}
{{- if or (not $url.hostname) $url.path }}
{{- fail "the Ingress takes its host from publicURL; set that to a URL without a path, like https://sdjwt.example.com" }}
{{- end }}
{{- $paths := list "/.well-known/jwt-vc-issuer" "/.well-known/jwt-issuer" "/v1/status" }}
{{- range .Values.ingress.didDocuments }}
{{- $paths = append $paths (printf "/%s/did.json" .) }}
{{- end }}
{{- range .Values.ingress.openIDKeys }}
{{- $paths = append $paths (printf "/%s/.well-known" .) }}
{{- end -}}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "sdjwt.metadata" (list $ "verifier") | nindent 2 }}
  {{- with .Values.ingress.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with .Values.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with .Values.ingress.tlsSecretName }}
  tls:
    - hosts: [{{ quote $url.hostname }}]
      secretName: {{ quote . }}
  {{- end }}
  rules:
    - host: {{ quote $url.hostname }}
      http:
        paths:
          {{- range $paths }}
          - path: {{ . }}
            pathType: {{ ternary "Exact" "Prefix" (hasSuffix "/did.json" .) }}
            backend:
              service:
                name: {{ include "sdjwt.verifier" $ }}
                port:
                  name: {{ ternary "http" "https" $.Values.verifier.http }}
          {{- end }}
{{- end }}
