#!/usr/bin/env bash
# Prints table rows (work, time, floor, ratio) for the library, its peer, its
# growth and its limits. The peer needs Node.js and npm.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
cd "$here/../../.."

if command -v npm >/dev/null; then
	npm ci --prefix "$here" --no-audit --no-fund >&2
	export SDJWT_PEER="$here/core.mjs"
else
	echo "Skipped @sd-jwt/core: npm is not installed." >&2
fi

results=$(mktemp)
trap 'rm -f "$results"' EXIT
bench() { go test -p 1 -run '^$' "$@" >>"$results" || { cat "$results" >&2; exit 1; }; }
bench -bench Verify -benchtime 31x ./pkg/sdjwt
bench -bench 'Growth|Refuse' -benchtime 500ms ./pkg/sdjwt ./internal/{expr/claimpath,expr/rule,exchange/statuslist}
awk -f "$here/table.awk" "$results"
