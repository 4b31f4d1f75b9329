#!/usr/bin/env bash
# Declares a JWK's private members in the generated CRDs. The rules that refuse a
# private key see only declared members, and controller-gen has no marker to declare
# any for a field that holds free JSON.
set -euo pipefail
cd "$(dirname "$0")/.."

members=
for name in d p q dp dq qi k priv; do
	members+="$name: {type: string, description: 'Refused, since only a private key has it.'}, "
done

# add KIND PATH VALUE, where PATH starts at the spec's properties
add() {
	local file=config/crd/bases/sdjwt.dev_$1.yaml text
	local path=/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/$2
	text=$(bin/kube/kubectl patch --local -f "$file" -o yaml --type json -p "- {op: add, path: $path, value: $3}")
	printf -- '---\n%s\n' "$text" >"$file"
}
add sdcredentials holder/properties/publicKey/properties "{$members}"
add presentationpolicies issuers/items/properties/jwks/properties/keys/items/properties "{$members}"
# The API server accepts a rule over a list only if it can bound the rule's cost.
add presentationpolicies issuers/items/properties/jwks/properties/keys/maxItems 1024
