#!/usr/bin/env bash
# The first process in the namespaces that node.sh makes. It starts the cluster, and
# then runs its arguments.
set -euo pipefail
[ $$ = 1 ] || { echo "Run hack/e2e/node.sh instead." >&2 && exit 1; }

here=$(cd "$(dirname "$0")" && pwd)
bin=$here/../../bin
logs=${E2E_LOGS:-$bin/e2e/logs}
state=/run/e2e
address=10.244.0.1
services=10.96.0.0/16

start() {
	"$@" >"$logs/$(basename "$1").log" 2>&1 </dev/null &
}

await() {
	local what=$1 deadline=$((SECONDS + 180))
	shift
	until "$@" >/dev/null 2>&1; do
		[ $SECONDS -lt $deadline ] || { echo "e2e: $what did not come up; see bin/e2e/logs" >&2 && exit 1; }
		sleep 0.5
	done
}

isolate_files() {
	for folder in /run /var/log /var/lib; do mount --no-mtab -t tmpfs -o mode=755 tmpfs $folder; done
	mkdir -p $state/{cni,hosts,sysctl,tmp} "$logs"
	# The kubelet would set these for the whole machine, unless it reads these values.
	for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
		kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
		local file=$state/sysctl/${setting//\//.}
		echo "${setting#*=}" >"$file"
		mount --bind "$file" "/proc/sys/${setting%=*}"
	done
	export TMPDIR=$state/tmp KUBECONFIG=$state/kubeconfig KUBECACHEDIR=$state/kubectl
	export CONTAINERD_SUPPRESS_DEPRECATION_WARNINGS=true
	export HELM_CACHE_HOME=$state/helm HELM_CONFIG_HOME=$state/helm HELM_DATA_HOME=$state/helm
	unset {http,https,all}_proxy {HTTP,HTTPS,ALL}_PROXY "${!HELM_KUBE@}" HELM_NAMESPACE
}

# Mounted anew, each hierarchy starts at the node's own cgroup.
isolate_cgroups() {
	if [ -e /sys/fs/cgroup/cgroup.controllers ]; then
		umount -l /sys/fs/cgroup
		mount -t cgroup2 cgroup2 /sys/fs/cgroup
		mkdir /sys/fs/cgroup/init
		for pid in $(</sys/fs/cgroup/cgroup.procs); do echo "$pid" >/sys/fs/cgroup/init/cgroup.procs || true; done
		return
	fi
	umount -l /sys/fs/cgroup
	mount -t tmpfs -o mode=755 tmpfs /sys/fs/cgroup
	while IFS=: read -r _ controllers _; do
		local name=${controllers#name=}
		local folder=/sys/fs/cgroup/${name:-unified}
		mkdir "$folder"
		case $controllers in
		"") mount -t cgroup2 cgroup2 "$folder" ;;
		name=*) mount -t cgroup -o "none,$controllers" cgroup "$folder" ;;
		*) mount -t cgroup -o "$controllers" cgroup "$folder" ;;
		esac
	done </proc/self/cgroup
}

make_network() {
	echo node >/proc/sys/kernel/hostname
	echo 1 >/proc/sys/net/ipv4/ip_forward
	ip link set lo up
	ip link add cni0 address 02:00:00:00:00:01 type bridge
	ip address add $address/24 dev cni0
	ip link set cni0 up
	ip route add $services dev cni0
	cp "$here/cni.conflist" $state/cni/
}

start_control_plane() {
	local token
	token=$(openssl rand -hex 16)
	echo "$token,admin,admin,system:masters" >$state/tokens.csv
	openssl ecparam -name prime256v1 -genkey -noout -out $state/accounts.key
	start etcd --data-dir $state/etcd --unsafe-no-fsync
	start kube-apiserver --etcd-servers http://127.0.0.1:2379 --cert-dir $state --advertise-address $address \
		--service-cluster-ip-range $services --token-auth-file $state/tokens.csv --authorization-mode RBAC \
		--enable-admission-plugins OwnerReferencesPermissionEnforcement --kubelet-preferred-address-types InternalIP \
		--service-account-issuer https://kubernetes.default.svc \
		--service-account-key-file $state/accounts.key --service-account-signing-key-file $state/accounts.key
	await "the API server's certificate" test -s $state/apiserver.key
	{
		kubectl config set-cluster e2e --server https://$address:6443 --certificate-authority $state/apiserver.crt
		kubectl config set-credentials admin --token "$token"
		kubectl config set-context e2e --cluster e2e --user admin
		kubectl config use-context e2e
	} >/dev/null
	await "the API server" kubectl get --raw /readyz
	local common=(--kubeconfig "$KUBECONFIG" --leader-elect=false --secure-port 0)
	start kube-controller-manager "${common[@]}" --root-ca-file $state/apiserver.crt --flex-volume-plugin-dir $state/volumes
	start kube-scheduler "${common[@]}"
}

start_runtime() {
	start containerd --config "$here/containerd.toml"
	await containerd ctr version
	ctr -n k8s.io images import "$bin"/e2e/toolbox-*.tar >/dev/null
}

# Cluster DNS: dnsmasq reads one file for each Service.
publish_services() {
	kubectl get services -A --watch -o jsonpath='{.spec.clusterIP} {.metadata.name}.{.metadata.namespace}.svc.cluster.local{"\n"}' |
		while read -r ip name; do echo "$ip $name" >"$state/hosts/$name"; done
}

start_node() {
	start kubelet --config "$here/kubelet.yaml" --kubeconfig "$KUBECONFIG" --node-ip $address
	local gates=""
	case $(kube-proxy --version) in *v1.30.*) gates=NFTablesProxyMode=true ;; esac
	start kube-proxy --kubeconfig "$KUBECONFIG" --proxy-mode nftables --feature-gates "$gates" --masquerade-all --oom-score-adj 0 \
		--conntrack-max-per-core 0 --conntrack-tcp-timeout-established 0 --conntrack-tcp-timeout-close-wait 0
	start dnsmasq --keep-in-foreground --conf-file=/dev/null --log-facility=- --user=root --no-resolv --no-hosts \
		--local=/#/ --hostsdir=$state/hosts
	start publish_services
	await "the node" kubectl wait node/node --for condition=Ready
	await "the default service account" kubectl get serviceaccount default
}

isolate_files
isolate_cgroups
mount --make-rshared /
make_network
start_runtime
start_control_plane
start_node
echo "The node was ready after $SECONDS s: $(kube-apiserver --version), Helm $(helm version --short)."
"$@"
