{{- if .Values.serviceMonitor.enabled }}
{{- range list "controller" "verifier" }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "sdjwt.name" $ }}-{{ . }}-metrics
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "sdjwt.labels" (list $ "metrics") | nindent 4 }}
spec:
  clusterIP: None
  selector:
    {{- include "sdjwt.labels" (list $ .) | nindent 4 }}
  ports:
    - {name: metrics, port: 9090, targetPort: metrics}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- merge (include "sdjwt.metadata" (list $ "metrics") | fromYaml) (pick .Values.serviceMonitor "labels") | toYaml | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "sdjwt.labels" (list $ "metrics") | nindent 6 }}
  endpoints:
    - port: metrics
      # Keeps `namespace` that of the credential, key or policy.
      honorLabels: true
{{- range $sidecar, $label := dict "guard" "guard" "proxy" "credential" }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- merge (include "sdjwt.metadata" (list $ $sidecar) | fromYaml) (pick $.Values.serviceMonitor "labels") | toYaml | nindent 2 }}
spec:
  namespaceSelector: {{ toJson (ternary (dict "any" true) (dict "matchNames" $.Values.namespaces) (empty $.Values.namespaces)) }}
  selector:
    matchExpressions:
      - {key: sdjwt.dev/{{ $label }}, operator: Exists}
  podMetricsEndpoints:
    # Without honorLabels, so that no pod can report for another namespace.
    - port: sdjwt-{{ $sidecar }}
{{- end }}
{{- end }}
{{- if .Values.alerts.enabled }}
{{- $runbook := "https://github.com/sdjwt-operator/sdjwt-operator/blob/main/docs/troubleshooting.md" }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- merge (include "sdjwt.metadata" (list $ "alerts") | fromYaml) (pick .Values.alerts "labels") | toYaml | nindent 2 }}
spec:
  {{- .Files.Get "files/alerts.yaml" | replace $runbook (.Values.alerts.runbookURL | default $runbook) | trim | nindent 2 }}
{{- end }}
{{- if (.Values.dashboard).enabled }}
{{- /* `--reuse-values` keeps the defaults of an earlier chart, which has no label. */}}
{{- $labels := dig "labels" (dict "grafana_dashboard" "1") .Values.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- merge (include "sdjwt.metadata" (list $ "dashboard") | fromYaml) (dict "labels" $labels "annotations" (.Values.dashboard.annotations | default dict)) | toYaml | nindent 2 }}
data:
  sdjwt-operator.json: |
    {{- .Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}
