{{- with $name := include "sdjwt.injection" . }}
{{- range $component := list "controller" "verifier" }}
{{- if pick ((get $.Values $component).podLabels | default dict) "sdjwt.dev/guard" "sdjwt.dev/credential" }}
{{- fail (printf "%s.podLabels: the operator's own pods must start while the injection webhook is down, so they cannot ask for sidecars" $component) }}
{{- end }}
{{- end -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "sdjwt.metadata" (list $ "injection") | nindent 2 }}
spec:
  selector:
    {{- include "sdjwt.labels" (list $ "controller") | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: injection, appProtocol: https}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ $name }}
  labels:
    {{- include "sdjwt.labels" (list $ "injection") | nindent 4 }}
  annotations:
    # Or else AKS edits the selectors, and each upgrade conflicts with that.
    admissions.enforcer/disabled: "true"
webhooks:
  {{- /* A selector has no "or", so each label has a webhook, and a pod with both meets only the first. */}}
  {{- range $label := list "guard" "credential" }}
  - name: {{ $label }}.injection.sdjwt.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Fail
    timeoutSeconds: 10
    clientConfig:
      service:
        name: {{ $name }}
        namespace: {{ $.Release.Namespace | quote }}
        path: /v1/inject
    objectSelector:
      matchExpressions:
        - {key: sdjwt.dev/{{ $label }}, operator: Exists}
        {{- if eq $label "credential" }}
        - {key: sdjwt.dev/guard, operator: DoesNotExist}
        {{- end }}
    {{- with $.Values.namespaces }}
    namespaceSelector:
      matchExpressions:
        - {key: kubernetes.io/metadata.name, operator: In, values: {{ toJson . }}}
    {{- end }}
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods]
        operations: [CREATE, UPDATE]
        scope: Namespaced
    matchConditions:
      # A label that is put on a running pod is refused. No other update needs the webhook.
      - name: new-pod-or-label
        expression: >-
          oldObject == null || ['sdjwt.dev/guard', 'sdjwt.dev/credential'].exists(label,
          object.metadata.?labels[?label].hasValue() && object.metadata.?labels[?label] != oldObject.metadata.?labels[?label])
  {{- end }}
{{- end }}
