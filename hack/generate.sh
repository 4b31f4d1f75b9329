#!/usr/bin/env bash
# Writes every generated file.
set -euo pipefail
cd "$(dirname "$0")/.."
hack/tool.sh controller-gen
bin/tools/controller-gen object crd paths=./api/... output:crd:dir=config/crd/bases
