#!/usr/bin/env bash
# Runs each fuzz target whose package or name matches FUZZ, for FUZZTIME.
set -euo pipefail
cd "$(dirname "$0")/.."

targets=$(git grep --untracked -oE '^func Fuzz\w+' -- '*_test.go' | sed -E 's|/[^/]+:func | |' | grep -E -- "${FUZZ:-.}") ||
	{ echo "No fuzz target matches FUZZ=${FUZZ:-}." >&2; exit 1; }
while read -r package target; do
	echo "== $package $target"
	go test "./$package" -run '^$' -fuzz "^$target\$" -fuzztime "${FUZZTIME:-2m}" -fuzzminimizetime 2s
done <<<"$targets"
