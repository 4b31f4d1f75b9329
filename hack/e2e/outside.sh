#!/usr/bin/env bash
# Uses the module as someone without a checkout would: `go install` of both commands,
# and a new module that runs the examples of pkg/. Git is pointed at a local copy.
set -euo pipefail
cd "$(dirname "$0")/../.."
module=$(go list -m)
modules=$(go env GOMODCACHE)
work=$(mktemp -d)

# The module cache is shared, since another would mean compiling everything again.
clean_up() {
	[ ! -d "$modules/${module%/*}" ] || chmod -R u+w "$modules/${module%/*}"
	rm -rf "$work" "${modules:?}/${module%/*}" "$modules/cache/download/${module%/*}"
	for info in $(grep -lsF "https://$module" "$modules"/cache/vcs/*.info); do
		rm -rf "${info%.info}" "${info%.info}.lock" "$info"
	done
}
trap clean_up EXIT

export GIT_CONFIG_GLOBAL=$work/gitconfig GIT_ALLOW_PROTOCOL=file GOPRIVATE=${module%/*} GOBIN=$work/bin GOWORK=off
git config --global "url.file://$work/origin.insteadOf" "https://$module"
git init -q -b main "$work/origin"
git --git-dir "$work/origin/.git" --work-tree . add -A
git -C "$work/origin" -c user.name=e2e -c user.email=e2e@example.invalid commit -q -m "The working tree"

mkdir "$work/user"
cd "$work/user"
go install "$module/cmd/sdjwt@main" "$module/cmd/sdjwt-operator@main"
"$GOBIN/sdjwt" keygen | grep -q '"kty"'
"$GOBIN/sdjwt-operator" --version | grep 'v0\.0\.0-'

go mod init example.com/user
go get "$module/pkg/sdjwt@main" "$module/pkg/workload@main" 2>"$work/log" || { cat "$work/log" && exit 1; }
for package in sdjwt workload; do
	mkdir $package
	cp "$(go list -f '{{.Dir}}' "$module/pkg/$package")"/example*_test.go $package/
	go test -mod=mod -v -run '^Example' ./$package | tee "$work/log"
	grep -q '^--- PASS: Example' "$work/log"
done
