#!/usr/bin/env bash
# `make e2e`: builds all that the node needs, since it has no way out, and runs the
# tests. Arguments go to test/e2e, such as -test.run=TestMainJob.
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

if [ $# = 0 ]; then
	go test -count 1 -tags e2e ./test/chart
	hack/e2e/outside.sh
fi
cd test/e2e
exec ../../hack/e2e/node.sh ../../bin/e2e/e2e.test -test.v -test.failfast -test.timeout 25m "$@"
