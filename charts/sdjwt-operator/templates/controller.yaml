{{- $controller := list $ "controller" -}}
{{- $issuanceURL := include "sdjwt.issuanceURL" . -}}
{{- $issuanceTLS := and $issuanceURL (.Values.issuance).tlsSecretName -}}
{{- $injection := include "sdjwt.injection" . -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "sdjwt.metadata" $controller | nindent 2 }}
spec:
  replicas: {{ .Values.controller.replicas }}
  selector:
    matchLabels:
      {{- include "sdjwt.labels" $controller | nindent 6 }}
  template:
    metadata:
      {{- include "sdjwt.podMetadata" $controller | nindent 6 }}
    spec:
      {{- include "sdjwt.podSpec" $controller | nindent 6 }}
      containers:
        - {{ include "sdjwt.container" $controller | indent 10 | trim }}
          args:
            {{- include "sdjwt.args" $controller | nindent 12 }}
            - --leader-elect
            {{- if .Values.keyStores }}
            - --key-stores={{ include "sdjwt.keyStoresFolder" . }}/stores.yaml
            {{- end }}
            - --tls-service={{ .Release.Namespace }}/{{ include "sdjwt.verifier" . }}
            - --services-ca={{ .Release.Namespace }}/{{ include "sdjwt.name" . }}-services
            - --cluster-domain={{ .Values.clusterDomain | default "cluster.local" }}
            - --mount-delay={{ .Values.tls.mountDelay | default "2m" }}
            {{- with .Values.tls.extraNames }}
            - {{ printf "--tls-extra-names=%s" (join "," .) | quote }}
            {{- end }}
            {{- with include "sdjwt.webhook" . }}
            - --tls-webhook={{ . }}
            {{- end }}
            {{- with include "sdjwt.tlsSource" . }}
            - --tls-secret={{ . }}
            {{- end }}
            {{- with $issuanceURL }}
            - --issuance-listen=:8443
            - --issuance-url={{ . }}
            {{- end }}
            {{- if $issuanceTLS }}
            - --issuance-tls-dir=/issuance-tls
            {{- end }}
            {{- if $injection }}
            {{- include "sdjwt.injectionArgs" . | nindent 12 }}
            {{- end }}
          env:
            {{- include "sdjwt.env" $controller | nindent 12 }}
            {{- if $injection }}
            - {name: SIDECAR_IMAGE, value: {{ (.Values.injection).image | default (include "sdjwt.image" .) | quote }}}
            {{- end }}
            {{- with .Values.controller.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            {{- include "sdjwt.ports" . | nindent 12 }}
            {{- if $issuanceURL }}
            - {name: issuance, containerPort: 8443}
            {{- end }}
          {{- if $injection }}
            - {name: injection, containerPort: 9443}
          lifecycle:
            # Serve until the API server has stopped sending pods here.
            preStop:
              sleep: {seconds: 3}
          {{- end }}
          {{- with include "sdjwt.controllerMounts" . }}
          volumeMounts:
            {{- trim . | nindent 12 }}
          {{- end }}
      {{- with include "sdjwt.controllerVolumes" . }}
      volumes:
        {{- trim . | nindent 8 }}
      {{- end }}
