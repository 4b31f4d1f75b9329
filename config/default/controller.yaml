# Rendered from charts/sdjwt-operator by `make generate`. DO NOT EDIT.
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sdjwt-operator-controller
  namespace: "sdjwt-system"
  labels:
    app.kubernetes.io/name: sdjwt-operator
    app.kubernetes.io/instance: "sdjwt-operator"
    app.kubernetes.io/component: controller
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: sdjwt-operator
      app.kubernetes.io/instance: "sdjwt-operator"
      app.kubernetes.io/component: controller
  template:
    metadata:
      labels:
        app.kubernetes.io/component: controller
        app.kubernetes.io/instance: sdjwt-operator
        app.kubernetes.io/name: sdjwt-operator
    spec:
      serviceAccountName: sdjwt-operator-controller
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
                    app.kubernetes.io/component: controller
      containers:
        - name: controller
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
            - controller
            - --metrics-bind-address=:9090
            - --health-probe-bind-address=:8081
            - "--public-url=https://sdjwt-operator-verifier.sdjwt-system.svc"
            - --leader-elect
            - --tls-service=sdjwt-system/sdjwt-operator-verifier
            - --services-ca=sdjwt-system/sdjwt-operator-services
            - --cluster-domain=cluster.local
            - --mount-delay=2m
            - --tls-webhook=sdjwt-operator
            - --issuance-listen=:8443
            - --issuance-url=https://sdjwt-operator-issuance.sdjwt-system.svc
            - --injection-listen=:9443
            - --injection-service=sdjwt-system/sdjwt-operator-injection
            - --sidecar-image=$(SIDECAR_IMAGE)
            - --sidecar-pull-policy=IfNotPresent
          env:
            - name: GOMEMLIMIT
              valueFrom:
                resourceFieldRef: {resource: limits.memory, divisor: "1"}
            - {name: GOGC, value: "25"}
            - {name: SIDECAR_IMAGE, value: "sdjwt-operator:0.1.0"}
          ports:
            - {name: metrics, containerPort: 9090}
            - {name: probes, containerPort: 8081}
            - {name: issuance, containerPort: 8443}
            - {name: injection, containerPort: 9443}
          lifecycle:
            # Serve until the API server has stopped sending pods here.
            preStop:
              sleep: {seconds: 3}
---
apiVersion: v1
kind: Service
metadata:
  name: sdjwt-operator-issuance
  namespace: "sdjwt-system"
  labels:
    app.kubernetes.io/name: sdjwt-operator
    app.kubernetes.io/instance: "sdjwt-operator"
    app.kubernetes.io/component: issuance
spec:
  selector:
    app.kubernetes.io/name: sdjwt-operator
    app.kubernetes.io/instance: "sdjwt-operator"
    app.kubernetes.io/component: controller
  ports:
    - {name: https, port: 443, targetPort: issuance, appProtocol: https}
---
apiVersion: v1
kind: Service
metadata:
  name: sdjwt-operator-injection
  namespace: "sdjwt-system"
  labels:
    app.kubernetes.io/name: sdjwt-operator
    app.kubernetes.io/instance: "sdjwt-operator"
    app.kubernetes.io/component: injection
spec:
  selector:
    app.kubernetes.io/name: sdjwt-operator
    app.kubernetes.io/instance: "sdjwt-operator"
    app.kubernetes.io/component: controller
  ports:
    - {name: https, port: 443, targetPort: injection, appProtocol: https}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: sdjwt-operator-injection
  labels:
    app.kubernetes.io/name: sdjwt-operator
    app.kubernetes.io/instance: "sdjwt-operator"
    app.kubernetes.io/component: injection
  annotations:
    # Or else AKS edits the selectors, and each upgrade conflicts with that.
    admissions.enforcer/disabled: "true"
webhooks:
  - name: guard.injection.sdjwt.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Fail
    timeoutSeconds: 10
    clientConfig:
      service:
        name: sdjwt-operator-injection
        namespace: "sdjwt-system"
        path: /v1/inject
    objectSelector:
      matchExpressions:
        - {key: sdjwt.dev/guard, operator: Exists}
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
  - name: credential.injection.sdjwt.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Fail
    timeoutSeconds: 10
    clientConfig:
      service:
        name: sdjwt-operator-injection
        namespace: "sdjwt-system"
        path: /v1/inject
    objectSelector:
      matchExpressions:
        - {key: sdjwt.dev/credential, operator: Exists}
        - {key: sdjwt.dev/guard, operator: DoesNotExist}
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
