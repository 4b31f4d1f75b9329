#!/usr/bin/env bash
# Builds the named cluster programs from the module in hack/kube, keeps them in
# the user's cache folder, and links them into bin/kube.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
cd "$root/hack/kube"

version=$(awk '$1 == "k8s.io/kubernetes" { print $2 }' go.mod)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/sdjwt-operator/kube-$version-$(cksum <go.mod | cut -d' ' -f1)
stamp="-s -w -X k8s.io/component-base/version.gitVersion=$version -X k8s.io/client-go/pkg/version.gitVersion=$version"

package() {
	case $1 in
	etcd) echo go.etcd.io/etcd/server/v3 ;;
	helm) echo helm.sh/helm/v4/cmd/helm ;;
	containerd* | ctr) echo "github.com/containerd/containerd/v2/cmd/$1" ;;
	*) echo "k8s.io/kubernetes/cmd/$1" ;;
	esac
}

mkdir -p "$cache" "$root/bin/kube"
for name in "$@"; do
	from=$cache/$name
	if [ -n "${KUBEBUILDER_ASSETS:-}" ] && [ -x "$KUBEBUILDER_ASSETS/$name" ]; then
		from=$(cd "$KUBEBUILDER_ASSETS" && pwd)/$name
	elif [ ! -x "$from" ]; then
		echo "Building $name from source. This happens once and is kept in $cache."
		if [ "$name" = kube-apiserver ]; then
			echo "It takes up to 10 minutes on two cores. To skip it, point KUBEBUILDER_ASSETS at a folder with etcd, kube-apiserver and kubectl."
		fi
		CGO_ENABLED=0 go build -tags no_btrfs -ldflags "$stamp" -o "$from.partial" "$(package "$name")"
		mv "$from.partial" "$from"
	fi
	[ "$from" -ef "$root/bin/kube/$name" ] || ln -sf "$from" "$root/bin/kube/$name"
done
