# values.schema.json describes each value, and docs/install.md lists them.

image:
  repository: sdjwt-operator
  tag: ""
  digest: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

publicURL: ""
clusterDomain: cluster.local
namespaces: []
keyStores: []

crds:
  install: true

rbac:
  aggregate: true

admission:
  timeoutSeconds: 10

injection:
  image: ""
  pullSecrets: []
  resources: {}

issuance:
  tlsSecretName: ""

tls:
  extraNames: []
  mountDelay: 2m
  secretName: ""
  certManager:
    enabled: false
    issuerRef: {}

controller:
  replicas: 1
  gogc: "25"
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 1Gi}

verifier:
  replicas: 1
  gogc: "200"
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 1Gi}
  http: false
  allowPrivateAddresses: []
  extraCAConfigMap: ""
  replayStore:
    redisURL: ""
    passwordSecret: ""
    acceptReplays: false

podDisruptionBudget:
  enabled: false

networkPolicy:
  enabled: false
  httpFrom: []
  metricsFrom: []

ingress:
  enabled: false
  className: ""
  tlsSecretName: ""
  didDocuments: []
  openIDKeys: []
  annotations: {}

serviceMonitor:
  enabled: false
  labels: {}

alerts:
  enabled: false
  labels: {}
  runbookURL: ""

dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}
  annotations: {}
