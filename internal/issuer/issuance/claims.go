package issuance

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// operatorClaims are written by the operator alone, in every format.
var operatorClaims = []string{"iss", "iat", "nbf", "exp", "cnf", "status"}

var dataModelClaims = []string{"type", "issuer", "validFrom", "validUntil", "issuanceDate", "expirationDate", "credentialStatus"}

// formatClaims are those that it alone writes in some.
var formatClaims = map[sdjwt.Format][]string{
	sdjwt.FormatVC:     {"vct"},
	sdjwt.FormatVC2023: {"type"},
	sdjwt.FormatW3C:    dataModelClaims,
	sdjwt.FormatEBSI:   dataModelClaims,
}

const systemPrefix = "system:"

func (r *Request) readClaims(credential *v1alpha1.SDCredential, read SourceReader) (err error) {
	spec := &credential.Spec
	r.Claims = sdjwt.Claims{}
	if spec.Claims != nil && len(spec.Claims.Raw) > 0 {
		if r.Claims, err = jsonvalue.ParseObject(spec.Claims.Raw); err != nil {
			return invalid("claims", "%v", err)
		}
	}
	for _, name := range slices.Concat(operatorClaims, formatClaims[r.issuer.Format], []string{"sub", "id", "credentialSubject", podClaim}) {
		if value, ok := r.Claims[name]; ok {
			if err := r.checkClaim("claims."+name, name, value); err != nil {
				return err
			}
		}
	}
	for i, source := range spec.ClaimsFrom {
		if err := r.readSource(fmt.Sprintf("claimsFrom[%d]", i), source, read); err != nil {
			return err
		}
	}
	if spec.ServiceAccountName != "" {
		if _, taken := r.Claims["sub"]; taken {
			return invalid("serviceAccountName", "it sets sub, which the claims set too; remove one of them")
		}
		r.Claims["sub"] = systemPrefix + "serviceaccount:" + cmp.Or(credential.Namespace, "default") + ":" + spec.ServiceAccountName
	}
	return r.readTypes(spec.Type)
}

func (r *Request) readSource(field string, source v1alpha1.ClaimSource, read SourceReader) error {
	if _, taken := r.Claims[source.Claim]; taken || source.Claim == "" {
		return invalid(field+".claim", "%q is empty or already a claim; give each claim one name and one source", source.Claim)
	}
	if (source.SecretKeyRef == nil) == (source.ConfigMapKeyRef == nil) {
		return invalid(field, "give either secretKeyRef or configMapKeyRef")
	}
	data, err := read(source)
	if err != nil {
		return err
	}
	var value any = string(data)
	if source.JSON {
		if value, err = jsonvalue.Parse(data); err != nil {
			return invalid(field, "json is true, but the source cannot be read: %v; fix it, or set json to false", err)
		}
	} else if !utf8.Valid(data) {
		return invalid(field, "the source is not text in UTF-8; store it in base64")
	}
	r.Claims[source.Claim] = value
	return r.checkClaim(field, source.Claim, value)
}

func (r *Request) checkClaim(field, name string, value any) error {
	if slices.Contains(operatorClaims, name) || slices.Contains(formatClaims[r.issuer.Format], name) || name == podClaim && r.ForPods() {
		return invalid(field, "the operator alone writes %s; remove it or choose another name", name)
	}
	subjects := []any{value}
	switch name {
	case "sub":
		if _, ok := value.(string); !ok {
			return invalid(field, "sub must be a string")
		}
	case "id": // a W3C credential's plain claims become its subject
		if r.issuer.Format != sdjwt.FormatW3C && r.issuer.Format != sdjwt.FormatEBSI {
			return nil
		}
	case "credentialSubject":
		if list, ok := value.([]any); ok {
			subjects = slices.Clone(list)
		}
		for i, subject := range subjects {
			members, _ := subject.(sdjwt.Claims)
			subjects[i] = members["id"]
		}
	default:
		return nil
	}
	for _, subject := range subjects {
		if id, _ := subject.(string); strings.HasPrefix(id, systemPrefix) {
			return invalid(field, "the operator alone writes a subject that starts with %s; use serviceAccountName", systemPrefix)
		}
	}
	return nil
}

// maxOtherTypes bounds a token's record in a status list that tenants share.
const maxOtherTypes = 16

// readTypes counts aka_vcts among the types, so that it gets round no grant.
func (r *Request) readTypes(declared string) error {
	r.Types = []string{declared}
	value, ok := r.Claims["aka_vcts"]
	if !ok || r.issuer.Format != sdjwt.FormatVC {
		return nil
	}
	others, _ := value.([]any)
	for _, other := range others {
		if name, ok := other.(string); ok {
			r.Types = append(r.Types, name)
		}
	}
	if len(others) == 0 || len(others) > maxOtherTypes || len(r.Types) != 1+len(others) {
		return invalid("claims.aka_vcts", "it must be a list of 1 to %d types", maxOtherTypes)
	}
	return nil
}
