{{- if .Values.tls.certManager.enabled }}
{{- $name := include "sdjwt.verifier" . }}
{{- $issuer := .Values.tls.certManager.issuerRef }}
{{- $metadata := include "sdjwt.metadata" (list $ "verifier") | fromYaml }}
{{- if not $issuer }}
{{- $issuer = dict "name" $name }}
{{- $root := merge (dict "name" (print $name "-root")) $metadata }}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- toYaml $root | nindent 2 }}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- toYaml $root | nindent 2 }}
spec:
  isCA: true
  commonName: sdjwt-operator verifier CA
  duration: 87600h0m0s
  # With the same key, a renewed root still verifies what the old one signed.
  privateKey: {algorithm: ECDSA, rotationPolicy: Never}
  secretName: {{ $root.name }}
  issuerRef:
    name: {{ $root.name }}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- toYaml $metadata | nindent 2 }}
spec:
  ca:
    secretName: {{ $root.name }}
{{- end }}
{{- $short := printf "%s.%s" $name .Release.Namespace }}
{{- $names := list (print $short ".svc") (print $short ".svc.cluster.local") $short $name }}
{{- $addresses := list }}
{{- range .Values.tls.extraNames }}
{{- if regexMatch ":|^[0-9.]+$" . }}{{ $addresses = append $addresses . }}{{ else }}{{ $names = append $names . }}{{ end }}
{{- end }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- toYaml $metadata | nindent 2 }}
spec:
  dnsNames: {{ toJson $names }}
  {{- with $addresses }}
  ipAddresses: {{ toJson . }}
  {{- end }}
  usages: [digital signature, server auth]
  privateKey: {algorithm: ECDSA, rotationPolicy: Always}
  secretName: {{ include "sdjwt.tlsSource" . }}
  issuerRef:
    {{- toYaml $issuer | nindent 4 }}
{{- end }}
