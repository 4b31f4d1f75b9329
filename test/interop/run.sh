#!/usr/bin/env bash
# Passes tokens both ways between sdjwt and npm's @sd-jwt packages, and has npm's
# @openid4vc packages fetch a pod's credential. Needs Go, and Node 20 or later with npm.
#
# Those packages ask for prereleases of two @owf packages, which not every mirror
# has, so package.json overrides them with a release.
set -euo pipefail
cd "$(dirname "$0")"

../../hack/kube.sh etcd kube-apiserver kubectl
npm ci --omit=optional --no-audit --no-fund
go test -tags interop -count=1 "$@" .
