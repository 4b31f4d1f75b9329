# Rendered from charts/sdjwt-operator by `make generate`. DO NOT EDIT.
---
apiVersion: v1
kind: Service
metadata:
  name: sdjwt-operator-verifier
  namespace: "sdjwt-system"
  labels:
    app.kubernetes.io/name: sdjwt-operator
    app.kubernetes.io/instance: "sdjwt-operator"
    app.kubernetes.io/component: verifier
spec:
  selector:
    app.kubernetes.io/name: sdjwt-operator
    app.kubernetes.io/instance: "sdjwt-operator"
    app.kubernetes.io/component: verifier
  ports:
    - {name: https, port: 443, targetPort: https, appProtocol: https}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sdjwt-operator-verifier
  namespace: "sdjwt-system"
  labels:
    app.kubernetes.io/name: sdjwt-operator
    app.kubernetes.io/instance: "sdjwt-operator"
    app.kubernetes.io/component: verifier
spec:
  replicas: 1
  strategy:
    # Two verifiers that share no Redis would each accept the same presentation.
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: sdjwt-operator
      app.kubernetes.io/instance: "sdjwt-operator"
      app.kubernetes.io/component: verifier
  template:
    metadata:
      labels:
        app.kubernetes.io/component: verifier
        app.kubernetes.io/instance: sdjwt-operator
        app.kubernetes.io/name: sdjwt-operator
    spec:
      serviceAccountName: sdjwt-operator-verifier
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: sdjwt-operator
                    app.kubernetes.io/instance: "sdjwt-operator"
                    app.kubernetes.io/component: verifier
      containers:
        - name: verifier
          image: "sdjwt-operator:0.1.0"
          imagePullPolicy: IfNotPresent
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            limits:
              memory: 1Gi
            requests:
              cpu: 100m
              memory: 128Mi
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
          args:
            - verifier
            - --metrics-bind-address=:9090
            - --health-probe-bind-address=:8081
            - "--public-url=https://sdjwt-operator-verifier.sdjwt-system.svc"
            - --https-listen=:8443
            - --tls-dir=/tls
            - "--replay-store=memory"
          env:
            - name: GOMEMLIMIT
              valueFrom:
                resourceFieldRef: {resource: limits.memory, divisor: "1"}
            - {name: GOGC, value: "200"}
          ports:
            - {name: metrics, containerPort: 9090}
            - {name: probes, containerPort: 8081}
            - {name: https, containerPort: 8443}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret:
            secretName: sdjwt-operator-verifier-tls
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  name: sdjwt-operator
  labels:
    app.kubernetes.io/name: sdjwt-operator
    app.kubernetes.io/instance: "sdjwt-operator"
    app.kubernetes.io/component: verifier
  annotations:
    # Or else AKS edits the selectors, and each upgrade conflicts with that.
    admissions.enforcer/disabled: "true"
webhooks:
  - name: pods.sdjwt.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Fail
    timeoutSeconds: 10
    clientConfig:
      service:
        name: sdjwt-operator-verifier
        namespace: "sdjwt-system"
        path: /v1/admit
    namespaceSelector:
      matchLabels:
        sdjwt.dev/admission: enabled
      # A verifier must be able to start while none is running.
      matchExpressions:
        - {key: kubernetes.io/metadata.name, operator: NotIn, values: ["sdjwt-system"]}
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
        name: sdjwt-operator-verifier
        namespace: "sdjwt-system"
        path: /v1/validate
    rules:
      - apiGroups: [sdjwt.dev]
        apiVersions: [v1alpha1]
        resources: [presentationpolicies]
        operations: [CREATE, UPDATE]
        scope: Namespaced
