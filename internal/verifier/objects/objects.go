// Package objects turns the kinds into what a judge reads. It is the one place where the
// two meet, so that a guard can link the judge and no Kubernetes package.
package objects

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strconv"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	defaultLeeway = 30 * time.Second
	// minStaleness is more than the age that a guard's knowledge reaches while all is well.
	minStaleness = 5 * time.Second
)

// Policy fills in the defaults. A value that cannot be read becomes the policy's Fault.
func Policy(object *v1alpha1.PresentationPolicy) *bundle.Policy {
	spec, binding, read := &object.Spec, object.Spec.KeyBinding, &reader{}
	p := &bundle.Policy{
		Meta: metaOf(object), Generation: object.Generation, Created: object.CreationTimestamp.Unix(), TokenHash: object.Status.TokenHash,
		Types: spec.Types, Audience: spec.Audience,
		BindingRequired: binding.Required == nil || *binding.Required,
		SingleUse:       binding.SingleUse == nil || *binding.SingleUse,
		MaxAge:          read.duration("spec.keyBinding.maxAge", binding.MaxAge, sdjwt.DefaultMaxAge),
		Leeway:          read.duration("spec.leeway", spec.Leeway, defaultLeeway),
		MaxStaleness:    read.limit("spec.maxStaleness", spec.MaxStaleness, minStaleness),
		RequiredClaims:  spec.RequiredClaims, Rule: spec.Rule, TrialRule: spec.TrialRule, LogClaims: spec.LogClaims,
		StatusRequired: spec.StatusCheck == v1alpha1.StatusRequired, StatusIgnored: spec.StatusCheck == v1alpha1.StatusIgnore,
		Audit: spec.Mode == v1alpha1.ModeAudit, RequestFrom: string(spec.RequestFrom), Headers: spec.Headers,
	}
	for i, issuer := range spec.Issuers {
		p.Issuers = append(p.Issuers, read.issuer(fmt.Sprintf("spec.issuers[%d]", i), issuer, object.Namespace))
	}
	if spec.User != nil {
		p.User = &bundle.User{Name: spec.User.Name, Groups: spec.User.Groups}
	}
	p.Fault = read.fault
	return p
}

// Key takes the keys in an IssuerKey's status, whatever its conditions: a key that can no
// longer sign still verifies.
func Key(object *v1alpha1.IssuerKey) *bundle.Key {
	key := &bundle.Key{Meta: metaOf(object), Issuer: object.Status.Issuer, Format: string(object.Spec.Format)}
	if jwks := object.Status.JWKS; jwks != nil && len(jwks.Keys) > 0 {
		key.JWKS = textOf(jwks)
	}
	return key
}

// List leaves the controller's records out.
func List(object *v1alpha1.StatusList) *bundle.List {
	spec := &object.Spec
	return &bundle.List{Meta: metaOf(object), Layout: spec.Version, Key: spec.IssuerKeyName, URI: spec.URI, Token: spec.Token, Statuses: spec.Statuses}
}

func metaOf(object metav1.Object) bundle.Meta {
	version, _ := strconv.ParseUint(object.GetResourceVersion(), 10, 64) // an object from a file has none
	return bundle.Meta{Name: bundle.Name{Namespace: object.GetNamespace(), Name: object.GetName()}, UID: string(object.GetUID()), Version: version}
}

func textOf(jwks *v1alpha1.JWKS) json.RawMessage {
	text, _ := json.Marshal(jwks) // it was read from JSON
	return text
}

// A reader keeps the first fault that it meets.
type reader struct{ fault string }

func (r *reader) issuer(field string, issuer v1alpha1.TrustedIssuer, namespace string) bundle.Issuer {
	entry := bundle.Issuer{
		Issuer: issuer.Issuer, Format: string(issuer.Format), Discover: issuer.Discover,
		CABundle: issuer.CABundle, Subjects: issuer.Subjects, StatusSubjects: issuer.StatusSubjects,
		MaxStatusAge:   r.limit(field+".maxStatusAge", issuer.MaxStatusAge, time.Second),
		ExpiryOptional: issuer.Expiry == v1alpha1.ExpiryOptional, Typ: issuer.Typ, Namespaces: issuer.Namespaces,
	}
	if issuer.IssuerKeyRef != nil {
		entry.Key = new(bundle.Name(issuer.IssuerKeyRef.From(namespace)))
	}
	if issuer.JWKS != nil {
		entry.JWKS = textOf(issuer.JWKS)
	}
	return entry
}

func (r *reader) duration(field string, text v1alpha1.Duration, fallback time.Duration) time.Duration {
	value, err := text.Or(fallback)
	if err != nil {
		r.fault = cmp.Or(r.fault, field+": "+err.Error())
	}
	return value
}

// limit reads a duration that is zero only if it is left out.
func (r *reader) limit(field string, text v1alpha1.Duration, least time.Duration) time.Duration {
	value := r.duration(field, text, 0)
	if text != "" && value < least {
		r.fault = cmp.Or(r.fault, fmt.Sprintf("%s: it must be %s at least; leave it out for no limit", field, least))
	}
	return value
}
