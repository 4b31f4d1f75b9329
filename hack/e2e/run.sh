#!/usr/bin/env bash
# `make e2e`: builds all that the node needs, since it has no way out, and runs the
# tests that match TESTS. Each has a node of its own, and since they mostly wait, NODES of
# them run at once. Arguments go to test/e2e.
set -euo pipefail
cd "$(dirname "$0")/../.."
export PATH=$PATH:/usr/sbin:/sbin
unset MAKEFLAGS

hack/e2e/node.sh --check
hack/kube.sh etcd kube-apiserver kubectl helm kube-controller-manager kube-scheduler kubelet kube-proxy \
	containerd containerd-shim-runc-v2 ctr

ARCHS=$(go env GOHOSTARCH)
export ARCHS
rm -f bin/sdjwt-operator-*.tgz
make --no-print-directory build image chart TAG="$TAG"
hack/e2e/toolbox.sh
go build -C hack/image -o ../../bin/e2e/registry github.com/google/go-containerregistry/cmd/registry
go test -c -tags e2e -o bin/e2e/e2e.test ./test/e2e

if [ -z "$TESTS" ]; then
	go test -count 1 -tags e2e ./test/chart
	hack/e2e/outside.sh
fi

# on_own_node TEST FLAG... prints all of a test's output at its end.
on_own_node() {
	local status=0
	export E2E_LOGS=$PWD/../../bin/e2e/logs/$1
	mkdir -p "$E2E_LOGS"
	../../hack/e2e/node.sh ../../bin/e2e/e2e.test -test.v -test.timeout 20m -test.run "^$1\$" "${@:2}" >"$E2E_LOGS/test.log" 2>&1 </dev/null || status=1
	flock ../../bin/e2e/logs cat "$E2E_LOGS/test.log"
	return $status
}
export -f on_own_node

cd test/e2e
tests=$(sed -n 's/^func \(Test[A-Za-z]*\)(t \*testing.T).*/\1/p' ./*_test.go | grep -E "${TESTS:-.}")
echo "Running" $tests", $NODES at a time."
xargs -P "$NODES" -I{} bash -c 'on_own_node "$@"' _ {} "$@" <<<"$tests"
