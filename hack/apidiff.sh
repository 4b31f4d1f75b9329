#!/usr/bin/env bash
# Fails if a package under api/ or pkg/ would break a program written against the last release.
set -euo pipefail
cd "$(dirname "$0")/.."
release=$(sed -n 's/^const Release = "\(.*\)"$/\1/p' internal/testkit/programs/programs.go)
if ! git cat-file -e "$release^{commit}" 2>/dev/null; then
	echo "This checkout lacks the commit $release. Run git fetch --unshallow." >&2
	exit 1
fi
hack/tool.sh apidiff
apidiff=$PWD/bin/tools/apidiff
old=$(mktemp -d)
trap 'rm -rf "$old"' EXIT
git archive "$release" | tar -x -C "$old"

packages=$(cd "$old" && go list ./api/... ./pkg/...)
status=0
for package in $packages; do
	(cd "$old" && "$apidiff" -w api.export "$package")
	breaks=$("$apidiff" -incompatible "$old/api.export" "$package")
	echo "$package: ${breaks:-compatible with $release}"
	[ -z "$breaks" ] || status=1
done
exit $status
