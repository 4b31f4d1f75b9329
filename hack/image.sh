#!/usr/bin/env bash
# Builds the image for each of ARCHS. With REGISTRY it is pushed there; without, it
# is written to bin/sdjwt-operator-ARCH.tar. `make image` sets the variables.
set -euo pipefail
cd "$(dirname "$0")/.."

folders=()
for arch in $ARCHS; do
	echo "Building the programs for linux/$arch. The first time takes a few minutes."
	CGO_ENABLED=0 GOOS=linux GOARCH=$arch go build -ldflags "$LDFLAGS" -o "bin/image/$arch/usr/local/bin/" ./cmd/...
	folders+=("$arch=bin/image/$arch")
done

target=(-name "sdjwt-operator:$TAG" -tar bin/sdjwt-operator)
if [ -n "${REGISTRY:-}" ]; then
	target=(-name "${REGISTRY%/}/sdjwt-operator:$TAG" -push)
fi
go build -C hack/image -o ../../bin/tools/image .
bin/tools/image "${target[@]}" -entrypoint /usr/local/bin/sdjwt-operator "${folders[@]}"
