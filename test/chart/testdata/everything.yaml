image:
  repository: registry.example.com/sdjwt-operator
  digest: sha256:0000000000000000000000000000000000000000000000000000000000000000
  pullSecrets: [pull]
publicURL: https://sdjwt.example.com/
keyStores:
- {name: vault, namespaces: [platform], vault: {address: "https://vault.example:8200", login: {role: sdjwt}}}
tls:
  extraNames: [sdjwt.example.com, 192.0.2.1, "2001:db8::1"]
controller:
  replicas: 2
  extraEnv: [{name: AWS_STS_REGIONAL_ENDPOINTS, value: regional}]
  extraVolumes: [{name: vault-ca, secret: {secretName: vault-ca, defaultMode: 292}}]
  extraVolumeMounts: [{name: vault-ca, mountPath: /etc/vault-ca}]
  serviceAccountAnnotations: {eks.amazonaws.com/role-arn: "arn:aws:iam::111122223333:role/sdjwt"}
  extraArgs: [--reissue-rate=10]
  podLabels: {team: platform, app.kubernetes.io/component: ignored}
  podAnnotations: {note: "a: b"}
  nodeSelector: {pool: system}
  tolerations: [{key: system, operator: Exists}]
  affinity: {}
  priorityClassName: system-cluster-critical
verifier:
  replicas: 3
  http: true
  allowPrivateAddresses: [192.0.2.0/24, "2001:db8::/32"]
  extraCAConfigMap: roots
  replayStore: {redisURL: "rediss://sdjwt@redis:6379/1", passwordSecret: redis}
podDisruptionBudget: {enabled: true}
networkPolicy:
  enabled: true
  httpFrom: [{namespaceSelector: {matchLabels: {role: gateway}}}]
  metricsFrom: [{namespaceSelector: {matchLabels: {role: monitoring}}}]
ingress: {enabled: true, className: nginx, tlsSecretName: public, didDocuments: [platform/eu], annotations: {note: "true"}}
serviceMonitor: {enabled: true, labels: {release: prometheus}}
alerts: {enabled: true, labels: {release: prometheus}}
dashboard: {enabled: true, annotations: {grafana_folder: Security}}
