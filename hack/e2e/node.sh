#!/usr/bin/env bash
# Runs a command beside a one-node cluster that runs pods, for example
#
#   hack/e2e/node.sh bash
#
# Both live in namespaces and cgroups of their own, with no route out, and all of it
# ends with the command. The cluster's logs stay in bin/e2e/logs.
#
# KUBE_PROGRAMS names a folder whose programs take the place of those in bin/kube, to
# try another version of Kubernetes or Helm.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
export PATH=${KUBE_PROGRAMS:+$KUBE_PROGRAMS:}$root/bin/kube:$PATH:/usr/sbin:/sbin

fail() {
	echo "e2e: $*" >&2
	exit 1
}

check_machine() {
	[ "$(uname -s)" = Linux ] || fail "a node needs Linux"
	[ "$(id -u)" = 0 ] || fail "a node needs root"
	for need in runc:runc ip:iproute2 nft:nftables conntrack:conntrack dnsmasq:dnsmasq-base unshare:util-linux openssl:openssl \
		curl:curl nginx:nginx-light redis-server:redis-server /usr/lib/cni/bridge:containernetworking-plugins; do
		command -v "${need%:*}" >/dev/null || fail "${need%:*} is missing; Debian has it in ${need#*:}"
	done
	grep -qw overlay /proc/filesystems || fail "the kernel has no overlay file system; try modprobe overlay"
	unshare -n -m -u -i -C -p -f true || fail "the kernel refuses new namespaces"
	unshare -n ip link add probe type bridge || fail "the kernel has no bridges"
	unshare -n ip link add probe type veth || fail "the kernel has no veth links"
	unshare -n nft add table ip probe || fail "the kernel has no nftables"
}

# Prints the cgroup of each hierarchy under which the node's is made. Version 2 hands
# no controller down from a cgroup that has processes, so there it is the top.
parent_cgroups() {
	if [ -e /sys/fs/cgroup/cgroup.controllers ]; then
		echo /sys/fs/cgroup
		return
	fi
	while IFS=: read -r _ controllers path; do
		controllers=${controllers#name=}
		local folder=/sys/fs/cgroup/${controllers:-unified}$path
		[ ! -d "$folder" ] || echo "$folder"
	done </proc/self/cgroup
}

make_cgroups() {
	for parent in $(parent_cgroups); do
		mkdir "$parent/sdjwt-e2e-$$"
		cgroups+=("$parent/sdjwt-e2e-$$")
		for file in cpuset.cpus cpuset.mems; do
			[ ! -e "$parent/$file" ] || cat "$parent/$file" >"$parent/sdjwt-e2e-$$/$file"
		done
	done
}

clean_up() {
	[ -z "$node" ] || { kill -KILL "$node" && wait "$node"; } 2>/dev/null || true
	for cgroup in "${cgroups[@]}"; do
		for _ in $(seq 100); do
			find "$cgroup" -depth -type d -delete 2>/dev/null && break
			sleep 0.2
		done
		[ ! -e "$cgroup" ] || fail "cannot remove $cgroup"
	done
}

check_machine
[ "${1:-}" != --check ] || exit 0

node="" cgroups=()
trap clean_up EXIT
trap 'exit 130' INT TERM HUP
make_cgroups
(
	for cgroup in "${cgroups[@]}"; do echo $BASHPID >"$cgroup/cgroup.procs"; done
	exec unshare -n -m -u -i -C -p -f --kill-child --mount-proc "$root/hack/e2e/boot.sh" "$@"
) <&0 &
node=$!
status=0
wait $node || status=$?
node=
exit $status
