#!/usr/bin/env bash
# Runs the tests that need no server: it leaves out the packages that start a control plane,
# and -short skips the tests that run another program.
set -euo pipefail
cd "$(dirname "$0")/.."
packages=()
for folder in $(find api cmd internal pkg -name '*_test.go' -exec dirname {} + | sort -u); do
	grep -qE 'testcluster\.(Run|Start)\(' "$folder"/*_test.go || packages+=("./$folder")
done
exec go test -short -vet=off "${packages[@]}"
