#!/usr/bin/env bash
# Writes every generated file. The Go sources give the CRDs and the controller's
# role, those go into the chart, and the chart gives config/default.
set -euo pipefail
cd "$(dirname "$0")/.."
chart=charts/sdjwt-operator
hack/tool.sh controller-gen
hack/kube.sh helm kubectl

bin/tools/controller-gen object crd paths=./api/... output:crd:dir=config/crd/bases
hack/private-members.sh
bin/tools/controller-gen rbac:roleName=sdjwt-operator-controller paths=./controllers/... output:rbac:stdout >bin/role.yaml
mv bin/role.yaml $chart/files/controller-role.yaml
rm -f $chart/files/crds/*
cp config/crd/bases/*.yaml $chart/files/crds/

# render FILE TEMPLATE...
render() {
	local file=$1 text
	shift
	text=$(bin/kube/helm template sdjwt-operator $chart --namespace sdjwt-system "${@/#/--show-only=templates/}")
	{
		echo "# Rendered from $chart by \`make generate\`. DO NOT EDIT."
		grep -v -e '^# Source: ' -e '^$' <<<"$text"
	} >"$file"
}
render config/rbac/rbac.yaml rbac.yaml user-roles.yaml
render config/default/controller.yaml controller.yaml issuance.yaml injection.yaml
render config/default/verifier.yaml verifier.yaml webhook.yaml

go run ./hack/valuesdoc $chart docs/install.md
