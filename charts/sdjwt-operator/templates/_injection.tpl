{{/* The name of the injection webhook's Service and configuration, or nothing if injection is off. */}}
{{- define "sdjwt.injection" -}}
{{- if dig "enabled" (not .Values.namespaces) (.Values.injection | default dict) -}}
{{ include "sdjwt.name" . }}-injection
{{- end -}}
{{- end }}

{{/* The controller's flags for it. The defaults are the program's, so they hold under `--reuse-values`. */}}
{{- define "sdjwt.injectionArgs" -}}
{{- $values := .Values.injection | default dict -}}
- --injection-listen=:9443
- --injection-service={{ .Release.Namespace }}/{{ include "sdjwt.injection" . }}
- --sidecar-image=$(SIDECAR_IMAGE)
- --sidecar-pull-policy={{ .Values.image.pullPolicy }}
{{- with $values.pullSecrets }}
- {{ printf "--sidecar-pull-secrets=%s" (join "," .) | quote }}
{{- end }}
{{- with $values.resources }}
- {{ printf "--sidecar-resources=%s" (toJson .) | quote }}
{{- end }}
{{- end }}

{{- define "sdjwt.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}{{ with .Values.image.digest }}@{{ . }}{{ end }}
{{- end }}
