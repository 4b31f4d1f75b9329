#!/usr/bin/env bash
# Gets the named cluster programs, keeps them in the user's cache folder, and links them
# into bin/kube. etcd, kube-apiserver and kubectl are downloaded if that works. The others,
# and all with KUBE_FROM_SOURCE=1, are built from the module in hack/kube.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
cd "$root/hack/kube"

version=$(awk '$1 == "k8s.io/kubernetes" { print $2 }' go.mod)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/sdjwt-operator/kube-$version-$(cksum <go.mod | cut -d' ' -f1)
stamp="-s -w -X k8s.io/component-base/version.gitVersion=$version -X k8s.io/client-go/pkg/version.gitVersion=$version"
index=${KUBE_INDEX_URL:-https://raw.githubusercontent.com/kubernetes-sigs/controller-tools/HEAD/envtest-releases.yaml}
from_source=${KUBE_FROM_SOURCE:-0}

package() {
	case $1 in
	etcd) echo go.etcd.io/etcd/server/v3 ;;
	helm) echo helm.sh/helm/v4/cmd/helm ;;
	containerd* | ctr) echo "github.com/containerd/containerd/v2/cmd/$1" ;;
	*) echo "k8s.io/kubernetes/cmd/$1" ;;
	esac
}

# Succeeds if $cache/prebuilt holds the program. One download brings all three, and after
# a failure no other is tried.
prebuilt() {
	case $from_source/$1 in 0/etcd | 0/kube-apiserver | 0/kubectl) ;; *) return 1 ;; esac
	[ ! -x "$cache/prebuilt/$1" ] || return 0
	echo "Looking for prebuilt etcd, kube-apiserver and kubectl. KUBE_FROM_SOURCE=1 skips this."
	mkdir -p "$cache/prebuilt"
	CGO_ENABLED=0 go run -C "$root" ./hack/kubeget "$index" "$version" "$cache/prebuilt" && return
	from_source=1
	return 1
}

build() {
	echo "Building $1 from source. This happens once and is kept in $cache."
	if [ "$1" = kube-apiserver ]; then
		echo "It takes several minutes. To skip it, point KUBEBUILDER_ASSETS at a folder with etcd, kube-apiserver and kubectl."
	fi
	CGO_ENABLED=0 go build -tags no_btrfs -ldflags "$stamp" -o "$cache/$1.partial" "$(package "$1")"
	mv "$cache/$1.partial" "$cache/$1"
}

mkdir -p "$cache" "$root/bin/kube"
for name in "$@"; do
	from=$cache/$name
	if [ -n "${KUBEBUILDER_ASSETS:-}" ] && [ -x "$KUBEBUILDER_ASSETS/$name" ]; then
		from=$(cd "$KUBEBUILDER_ASSETS" && pwd)/$name
	elif [ -x "$from" ]; then
		:
	elif prebuilt "$name"; then
		from=$cache/prebuilt/$name
	else
		build "$name"
	fi
	[ "$from" -ef "$root/bin/kube/$name" ] || ln -sf "$from" "$root/bin/kube/$name"
done
