apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
# Only processes in the node's network namespace can reach it.
authentication:
  anonymous: {enabled: true}
  webhook: {enabled: false}
authorization: {mode: AlwaysAllow}
clusterDNS: [10.244.0.1]
clusterDomain: cluster.local
resolvConf: ""
volumePluginDir: /run/e2e/volumes
failCgroupV1: false
failSwapOn: false
cgroupsPerQOS: false
enforceNodeAllocatable: []
makeIPTablesUtilChains: false
imageGCHighThresholdPercent: 100
# Or else, once one test has pulled the image, its imported copy would have to be pulled too.
imagePullCredentialsVerificationPolicy: NeverVerify
# A mounted Secret is this far behind at most, and half as much again.
syncFrequency: 3s
