#!/usr/bin/env bash
# Builds a tool at the version that hack/tools pins, into bin/tools.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
cd "$root/hack/tools"
binary=$root/bin/tools/$1
if [ ! "$binary" -nt go.mod ]; then
	echo "Building $1."
	CGO_ENABLED=0 go build -o "$binary" "$(awk -v name="/$1" '$1 ~ name "$" && NF == 1 { print $1 }' go.mod)"
	touch "$binary"
fi
