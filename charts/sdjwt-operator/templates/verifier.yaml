{{- $verifier := list $ "verifier" }}
{{- $values := .Values.verifier }}
{{- $store := $values.replayStore }}
{{- $mayOverlap := or $store.redisURL $store.acceptReplays }}
{{- if and (gt (int $values.replicas) 1) (not $mayOverlap) }}
{{- fail "with more than one verifier, a presentation could be used once at each; set verifier.replayStore.redisURL, or accept that with verifier.replayStore.acceptReplays=true" }}
{{- end }}
{{- if and $store.passwordSecret (not $store.redisURL) }}
{{- fail "verifier.replayStore.passwordSecret needs verifier.replayStore.redisURL" }}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "sdjwt.metadata" $verifier | nindent 2 }}
spec:
  replicas: {{ $values.replicas }}
  strategy:
    {{- if $mayOverlap }}
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
    {{- else }}
    # Two verifiers that share no Redis would each accept the same presentation.
    type: Recreate
    {{- end }}
  selector:
    matchLabels:
      {{- include "sdjwt.labels" $verifier | nindent 6 }}
  template:
    metadata:
      {{- include "sdjwt.podMetadata" $verifier | nindent 6 }}
    spec:
      {{- include "sdjwt.podSpec" $verifier | nindent 6 }}
      containers:
        - {{ include "sdjwt.container" $verifier | indent 10 | trim }}
          args:
            {{- include "sdjwt.args" $verifier | nindent 12 }}
            - --https-listen=:8443
            - --tls-dir=/tls
            {{- if $values.http }}
            - --http-listen=:8080
            {{- end }}
            - {{ printf "--replay-store=%s" ($store.redisURL | default "memory") | quote }}
            {{- with $values.allowPrivateAddresses }}
            - {{ printf "--allow-private-addresses=%s" (join "," .) | quote }}
            {{- end }}
          env:
            {{- include "sdjwt.env" $verifier | nindent 12 }}
            {{- with $store.passwordSecret }}
            - name: SDJWT_REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: {{ quote . }}, key: password}
            {{- if contains "+sentinel://" $store.redisURL }}
            - name: SDJWT_REDIS_SENTINEL_PASSWORD
              valueFrom:
                secretKeyRef: {name: {{ quote . }}, key: sentinel-password, optional: true}
            {{- end }}
            {{- end }}
            {{- if $values.extraCAConfigMap }}
            - {name: SSL_CERT_DIR, value: /extra-ca}
            {{- end }}
          ports:
            {{- include "sdjwt.ports" . | nindent 12 }}
            - {name: https, containerPort: 8443}
            {{- if $values.http }}
            - {name: http, containerPort: 8080}
            {{- end }}
          {{- if $mayOverlap }}
          lifecycle:
            # Serve until the nodes have stopped sending calls here.
            preStop:
              sleep: {seconds: 5}
          {{- end }}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            {{- if $values.extraCAConfigMap }}
            - {name: extra-ca, mountPath: /extra-ca, readOnly: true}
            {{- end }}
      volumes:
        - name: tls
          secret:
            secretName: {{ include "sdjwt.verifier" . }}-tls
        {{- with $values.extraCAConfigMap }}
        - name: extra-ca
          configMap:
            name: {{ quote . }}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "sdjwt.metadata" $verifier | nindent 2 }}
spec:
  selector:
    {{- include "sdjwt.labels" $verifier | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: https, appProtocol: https}
    {{- if $values.http }}
    - {name: http, port: 80, targetPort: http, appProtocol: http}
    {{- end }}
