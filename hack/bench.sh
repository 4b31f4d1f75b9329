#!/usr/bin/env bash
# Prints every figure of docs/performance.md. Run it on a quiet machine.
set -euo pipefail
cd "$(dirname "$0")/.."

printf '\n## The library\n\n| Work | Time | Floor | Ratio |\n| --- | --- | --- | --- |\n'
test/bench/peers/run.sh

printf '\n## The verifier\n\n'
go test -tags bench -count 1 -timeout 30m -v ./test/bench/verifier -soak "${SOAK:-1m}"

printf '\n## The call path\n\n'
go test -tags bench -count 1 -timeout 30m -v ./test/bench/callpath -soak "${SOAK:-1m}"

printf '\n## Checking manifests\n\n'
go test -tags bench -count 1 -v ./test/bench/check

printf '\n## The controller\n\n| Work | Result | Goal |\n| --- | --- | --- |\n'
go run ./test/bench/controller
