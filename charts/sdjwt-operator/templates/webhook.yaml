{{- with include "sdjwt.webhook" . -}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  name: {{ . }}
  labels:
    {{- include "sdjwt.labels" (list $ "verifier") | nindent 4 }}
  annotations:
    # Or else AKS edits the selectors, and each upgrade conflicts with that.
    admissions.enforcer/disabled: "true"
webhooks:
  - name: pods.sdjwt.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Fail
    timeoutSeconds: {{ $.Values.admission.timeoutSeconds }}
    clientConfig:
      service:
        name: {{ include "sdjwt.verifier" $ }}
        namespace: {{ $.Release.Namespace | quote }}
        path: /v1/admit
    namespaceSelector:
      matchLabels:
        sdjwt.dev/admission: enabled
      # A verifier must be able to start while none is running.
      matchExpressions:
        - {key: kubernetes.io/metadata.name, operator: NotIn, values: [{{ $.Release.Namespace | quote }}]}
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods, pods/ephemeralcontainers, pods/resize]
        operations: [CREATE, UPDATE]
        scope: Namespaced
    matchConditions:
      # The verifier admits any other update. This way it passes while the verifier is down, too.
      - name: new-spec-or-presentation
        expression: >-
          oldObject == null || object.spec != oldObject.spec ||
          object.metadata.?annotations[?'sdjwt.dev/presentation'].orValue('') !=
          oldObject.metadata.?annotations[?'sdjwt.dev/presentation'].orValue('')
  - name: policies.sdjwt.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    # A policy that does not compile accepts nothing, so nothing is lost if one is stored unchecked.
    failurePolicy: Ignore
    timeoutSeconds: 3
    clientConfig:
      service:
        name: {{ include "sdjwt.verifier" $ }}
        namespace: {{ $.Release.Namespace | quote }}
        path: /v1/validate
    rules:
      - apiGroups: [sdjwt.dev]
        apiVersions: [v1alpha1]
        resources: [presentationpolicies]
        operations: [CREATE, UPDATE]
        scope: Namespaced
{{- end }}
