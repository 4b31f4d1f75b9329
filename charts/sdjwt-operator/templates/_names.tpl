{{/* The start of every name. It leaves room for "-controller-metrics" in 63 characters. */}}
{{- define "sdjwt.name" -}}
{{- include "sdjwt.numbersToText" (list .Values "" false) -}}
{{- $name := ternary .Release.Name (printf "%s-sdjwt-operator" .Release.Name) (contains "sdjwt-operator" .Release.Name) -}}
{{- $name | trunc 44 | trimSuffix "-" -}}
{{- end }}

{{- define "sdjwt.verifier" -}}
{{ include "sdjwt.name" . }}-verifier
{{- end }}

{{/* Takes (list $ COMPONENT). Selectors use these too, so they never change. */}}
{{- define "sdjwt.labels" -}}
app.kubernetes.io/name: sdjwt-operator
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* Takes (list $ COMPONENT). The metadata of an object named after its component. */}}
{{- define "sdjwt.metadata" -}}
name: {{ include "sdjwt.name" (first .) }}-{{ last . }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "sdjwt.labels" . | nindent 2 }}
{{- end }}

{{- define "sdjwt.publicURL" -}}
{{ .Values.publicURL | trimSuffix "/" | default (printf "https://%s.%s.svc" (include "sdjwt.verifier" .) .Release.Namespace) }}
{{- end }}

{{/* The Secret from which the controller takes the verifier's certificate, or nothing if it makes one. */}}
{{- define "sdjwt.tlsSource" -}}
{{- $verifier := include "sdjwt.verifier" . -}}
{{- $own := .Values.tls.secretName | default "" -}}
{{- if and $own .Values.tls.certManager.enabled -}}
{{- fail "the verifier has one certificate; leave out one of `tls.secretName` and `tls.certManager.enabled`" -}}
{{- else if has $own (list (print $verifier "-tls") (print $verifier "-ca")) -}}
{{- fail (printf "tls.secretName: the controller itself writes a Secret named %s; give yours another name" $own) -}}
{{- end -}}
{{ ternary (print $verifier "-cert") $own .Values.tls.certManager.enabled }}
{{- end }}

{{/* The webhook configuration's name, or nothing if admission is off. */}}
{{- define "sdjwt.webhook" -}}
{{- if and .Values.namespaces .Values.admission.enabled -}}
{{- fail "admission reads Namespaces, which an install limited by `namespaces` cannot; leave out one of `namespaces` and `admission.enabled`" -}}
{{- end -}}
{{- if and (not .Values.namespaces) (dig "enabled" true .Values.admission) -}}
{{ include "sdjwt.name" . }}
{{- end -}}
{{- end }}

{{/* The URL at which pods fetch credentials, or nothing if that is off. */}}
{{- define "sdjwt.issuanceURL" -}}
{{- if dig "enabled" (not .Values.namespaces) (.Values.issuance | default dict) -}}
https://{{ include "sdjwt.name" . }}-issuance.{{ .Release.Namespace }}.svc
{{- end -}}
{{- end }}
