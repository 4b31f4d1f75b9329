#!/usr/bin/env bash
# Fails if a package under api/ or pkg/ would break a program written against a release.
set -euo pipefail
cd "$(dirname "$0")/.."
releases=$(sed -n 's/^var Releases = .*{\(.*\)}$/\1/p' internal/testkit/programs/programs.go | tr -d '",')
: "${releases:?internal/testkit/programs names no release}"
hack/tool.sh apidiff
apidiff=$PWD/bin/tools/apidiff
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

status=0
for release in $releases; do
	if ! git cat-file -e "$release^{commit}" 2>/dev/null; then
		echo "This checkout lacks the commit $release. Run git fetch --unshallow." >&2
		exit 1
	fi
	old=$scratch/$release
	mkdir "$old"
	git archive "$release" | tar -x -C "$old"
	packages=$(cd "$old" && go list ./api/... ./pkg/...)
	for package in $packages; do
		(cd "$old" && "$apidiff" -w api.export "$package")
		breaks=$("$apidiff" -incompatible "$old/api.export" "$package")
		echo "$package since $release: ${breaks:-compatible}"
		[ -z "$breaks" ] || status=1
	done
done
exit $status
