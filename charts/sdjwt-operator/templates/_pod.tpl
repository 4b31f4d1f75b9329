{{/* Each of these takes (list $ COMPONENT), and is what the two Deployments share. */}}

{{- define "sdjwt.podMetadata" -}}
{{- $values := get (first .).Values (last .) -}}
labels:
  {{- merge (include "sdjwt.labels" . | fromYaml) ($values.podLabels | default dict) | toYaml | nindent 2 }}
{{- $annotations := deepCopy ($values.podAnnotations | default dict) }}
{{- if and (eq (last .) "controller") (first .).Values.keyStores }}
{{- /* The file is read at the start, so a change must replace the pods. */}}
{{- $_ := set $annotations "checksum/key-stores" (include "sdjwt.keyStores" (first .) | sha256sum) }}
{{- end }}
{{- with $annotations }}
annotations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{- define "sdjwt.podSpec" -}}
{{- $root := first . -}}
{{- $values := get $root.Values (last .) -}}
serviceAccountName: {{ include "sdjwt.name" $root }}-{{ last . }}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  seccompProfile:
    type: RuntimeDefault
{{- with $root.Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- with pick $values "affinity" "nodeSelector" "tolerations" "priorityClassName" }}
{{ toYaml . }}
{{- end }}
{{- if not (hasKey $values "affinity") }}
affinity:
  podAntiAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 100
        podAffinityTerm:
          topologyKey: kubernetes.io/hostname
          labelSelector:
            matchLabels:
              {{- include "sdjwt.labels" . | nindent 14 }}
{{- end }}
{{- end }}

{{- define "sdjwt.container" -}}
{{- $root := first . -}}
{{- $image := $root.Values.image -}}
name: {{ last . }}
image: {{ include "sdjwt.image" $root | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
terminationMessagePolicy: FallbackToLogsOnError
{{- with (get $root.Values (last .)).resources }}
resources:
  {{- toYaml . | nindent 2 }}
{{- end }}
startupProbe:
  httpGet: {path: /healthz, port: probes}
  periodSeconds: 1
  timeoutSeconds: 5
  failureThreshold: 300
livenessProbe:
  httpGet: {path: /healthz, port: probes}
  timeoutSeconds: 5
readinessProbe:
  httpGet: {path: /readyz, port: probes}
  periodSeconds: 2
  timeoutSeconds: 5
{{- end }}

{{- define "sdjwt.args" -}}
{{- $root := first . -}}
- {{ last . }}
- --metrics-bind-address=:9090
- --health-probe-bind-address=:8081
- {{ printf "--public-url=%s" (include "sdjwt.publicURL" $root) | quote }}
{{- with $root.Values.namespaces }}
- --namespaces={{ join "," . }}
{{- end }}
{{- range (get $root.Values (last .)).extraArgs }}
- {{ quote . }}
{{- end }}
{{- end }}

{{/* The defaults of gogc stand here too, since `--reuse-values` keeps an earlier chart's. */}}
{{- define "sdjwt.env" -}}
- name: GOMEMLIMIT
  valueFrom:
    resourceFieldRef: {resource: limits.memory, divisor: "1"}
{{- with dig "gogc" (ternary "25" "200" (eq (last .) "controller")) (get (first .).Values (last .)) }}
- {name: GOGC, value: {{ quote . }}}
{{- end }}
{{- end }}

{{/* The rest take no argument. */}}

{{- define "sdjwt.ports" -}}
- {name: metrics, containerPort: 9090}
- {name: probes, containerPort: 8081}
{{- end }}
