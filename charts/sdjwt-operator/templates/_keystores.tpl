{{/* Where the controller finds its file of key stores, and the token for Vault logins that name none. */}}
{{- define "sdjwt.keyStoresFolder" -}}/etc/sdjwt/key-stores{{- end }}

{{/* The file of --key-stores. */}}
{{- define "sdjwt.keyStores" -}}
{{- $stores := deepCopy .Values.keyStores -}}
{{- range $stores -}}
  {{- with dig "vault" "login" dict . -}}
    {{- $_ := set . "tokenFile" (.tokenFile | default (printf "%s/vault-login-token" (include "sdjwt.keyStoresFolder" $))) -}}
  {{- end -}}
{{- end -}}
{{- toYaml $stores -}}
{{- end }}

{{/* The controller's volumes and their mounts, as lists. */}}
{{- define "sdjwt.controllerVolumes" -}}
{{- if .Values.keyStores }}
- name: key-stores
  projected:
    sources:
      - configMap: {name: {{ include "sdjwt.name" . }}-key-stores}
      {{- if contains "/vault-login-token" (include "sdjwt.keyStores" .) }}
      - serviceAccountToken: {path: vault-login-token, audience: vault, expirationSeconds: 600}
      {{- end }}
{{- end }}
{{- if and (include "sdjwt.issuanceURL" .) (.Values.issuance).tlsSecretName }}
- name: issuance-tls
  secret:
    secretName: {{ quote (.Values.issuance).tlsSecretName }}
{{- end }}
{{- with .Values.controller.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- define "sdjwt.controllerMounts" -}}
{{- if .Values.keyStores }}
- {name: key-stores, mountPath: {{ include "sdjwt.keyStoresFolder" . }}, readOnly: true}
{{- end }}
{{- if and (include "sdjwt.issuanceURL" .) (.Values.issuance).tlsSecretName }}
- {name: issuance-tls, mountPath: /issuance-tls, readOnly: true}
{{- end }}
{{- with .Values.controller.extraVolumeMounts }}
{{ toYaml . }}
{{- end }}
{{- end }}
