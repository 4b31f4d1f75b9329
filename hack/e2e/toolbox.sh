#!/usr/bin/env bash
# Writes bin/e2e/toolbox-ARCH.tar, the image of the test's own pods, from this
# machine's programs and their libraries.
set -euo pipefail
cd "$(dirname "$0")/../.."
root=bin/e2e/toolbox
rm -rf $root
mkdir -p $root/usr/local/bin
for name in bash curl nginx redis-server sleep; do
	program=$(command -v $name)
	cp -L "$program" $root/usr/local/bin/$name
	ldd "$program" | grep -o '/[^ ]*' | xargs cp -L --parents -t $root
done
CGO_ENABLED=0 go build -o $root/usr/local/bin/ ./hack/e2e/shop
go build -C hack/image -o ../../bin/tools/image .
bin/tools/image -name toolbox:e2e -tar $root -entrypoint "/usr/local/bin/sleep infinity" "$(go env GOHOSTARCH)=$root"
