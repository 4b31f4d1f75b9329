package kubecli

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/terminal"
)

// meanings say what a reason means. The fix is in the operator's own message,
// which knows the case.
var meanings = map[string]string{
	v1alpha1.ReasonInvalidSpec:         "Its spec, or something that the spec names, cannot be used as it stands. Waiting will not help.",
	v1alpha1.ReasonIssuerNotReady:      "It waits for an IssuerKey that is missing or cannot sign, and goes on by itself once that is ready.",
	v1alpha1.ReasonNotGranted:          "No grant of the IssuerKey allows this namespace, type and claims.",
	v1alpha1.ReasonSourceMissing:       "The operator cannot see a Secret, a ConfigMap or a remote key that it needs. Of the first two, it sees only those with the label " + v1alpha1.LabelUse + ".",
	v1alpha1.ReasonSecretConflict:      "Its Secret's name is taken. This clears by itself when the name is free.",
	v1alpha1.ReasonKeyLost:             "The operator cannot get at the signing key, so nothing is issued or renewed. It makes no new key unless it is asked to.",
	v1alpha1.ReasonKeyStoreUnavailable: "Its key store is down, slow or refuses, so nothing is issued or renewed. Issued tokens pass, revocations still reach this cluster's verifiers, and work resumes by itself.",
	v1alpha1.ReasonCertificateNotValid: "A certificate of the imported key has expired or is not valid yet, so nothing is issued or renewed.",
	v1alpha1.ReasonNoEndpoint:          "Its pods fetch their own tokens, but the controller cannot serve them.",
	v1alpha1.ReasonQuotaExceeded:       "Its namespace has as many unexpired tokens as it may.",
	v1alpha1.ReasonWriteFailed:         "The API server refused one of the operator's writes, as a quota or an admission rule would.",
	v1alpha1.ReasonContested:           "Something else keeps changing what the operator writes, so the operator has slowed down.",
	v1alpha1.ReasonExpired:             "Its tokens ran out before they were renewed, so verifiers refuse them.",
	v1alpha1.ReasonSuspended:           "Someone has paused it with spec.state, which can be set back to Active.",
	v1alpha1.ReasonRevoked:             "Someone has revoked it with spec.state, or has deleted it. Either is final.",
}

// policyMeanings take the place of meanings for a PresentationPolicy.
var policyMeanings = map[string]string{
	v1alpha1.ReasonSourceMissing: "Its Secret waits for the verifier's CA or the services'. The verifier judges by the policy all the same.",
	v1alpha1.ReasonNoEndpoint:    "Its Secret is not written, because no guard would accept the verifier's address.",
}

const checkOperator = "If this lasts, check that the operator runs and watches this namespace."

// A report tells of one object in words.
type report struct {
	kind kind
	name types.NamespacedName
	now  time.Time

	headline string
	lines    []string
	keys     []types.NamespacedName // the IssuerKeys that it names
}

func (r *report) verdict(words string) {
	r.headline = fmt.Sprintf("%s %s %s.", r.kind.name, r.name, words)
}

// add takes text of several lines too, such as the message of a rule that does not compile.
func (r *report) add(format string, args ...any) {
	for line := range strings.Lines(fmt.Sprintf(format, args...)) {
		r.lines = append(r.lines, strings.TrimSuffix(line, "\n"))
	}
}

func (r *report) field(name, value string) {
	if value != "" {
		r.lines = append(r.lines, fmt.Sprintf("%-15s%s", name+":", value))
	}
}

func (r *report) time(name string, t *metav1.Time) {
	if t != nil {
		r.field(name, terminal.When(t.Time, r.now))
	}
}

func (r *report) explain(condition *metav1.Condition) {
	meaning := meanings[condition.Reason]
	if r.kind == policies {
		meaning = cmp.Or(policyMeanings[condition.Reason], meaning)
	}
	r.add("%s", meaning)
	if condition.Message != "" {
		r.add("The operator says: %s", condition.Message)
	}
}

// readiness reports whether the object is ready. A condition of an earlier
// generation says nothing about today's spec.
func (r *report) readiness(generation int64, conditions []metav1.Condition) bool {
	switch ready := meta.FindStatusCondition(conditions, v1alpha1.ConditionReady); {
	case ready == nil:
		r.verdict("is not ready: the operator has not seen it yet")
		r.add(checkOperator)
	case ready.ObservedGeneration != generation:
		r.verdict("has changed, and the operator has not seen the change yet")
		r.add("Before it, Ready was %s (%s). %s", ready.Status, ready.Reason, checkOperator)
	case ready.Status != metav1.ConditionTrue:
		r.verdict("is not ready: " + ready.Reason)
		r.explain(ready)
	default:
		r.verdict("is ready")
		return true
	}
	return false
}

func (r *report) credential(c *v1alpha1.SDCredential) {
	status := &c.Status
	r.keys = []types.NamespacedName{c.Spec.IssuerKeyRef.From(c.Namespace)}
	if r.readiness(c.Generation, status.Conditions) && status.ExpiresAt != nil && !r.now.Before(status.ExpiresAt.Time) {
		r.verdict("has expired, though its status still says ready")
		r.add("%s %s", meanings[v1alpha1.ReasonExpired], checkOperator)
	}
	ready := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionReady)
	renewable := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionRenewable)
	if ready != nil && renewable != nil && renewable.Status == metav1.ConditionFalse && renewable.Reason != ready.Reason {
		r.add("It cannot be renewed: %s.", renewable.Reason)
		r.explain(renewable)
	}
	if c.Spec.Holder.Binding == v1alpha1.BindingPod {
		r.field("Held by", "each pod of the service account "+c.Spec.ServiceAccountName+", which fetches and renews its own token")
	}
	r.field("Secret", status.SecretName)
	if status.Revision > 0 {
		r.field("Revision", fmt.Sprint(status.Revision))
	}
	r.field("Signed by", status.KeyID)
	r.time("Issued", status.IssuedAt)
	r.time("Renewal", status.RenewalTime)
	r.time("Expiry", status.ExpiresAt)
	for _, s := range c.Spec.Services {
		r.field("Calls", fmt.Sprintf("%s through port %d, showing %s", s.URL, s.Port, cmp.Or(strings.Join(s.Disclose, ", "), "no hidden claim")))
	}
	if note := unlistedNote(c, r.now); note != "" {
		r.add("%s", note)
	}
}

// unlistedNote tells of a token that neither suspension nor revocation can stop, or is "".
func unlistedNote(c *v1alpha1.SDCredential, now time.Time) string {
	until := c.Status.UnlistedUntil
	if until == nil || !until.After(now) {
		return ""
	}
	return fmt.Sprintf("A token has no status entry, so it passes until %s, whatever spec.state says. To end it sooner, withdraw the key that signed it with the IssuerKey's annotation %s.",
		terminal.When(until.Time, now), v1alpha1.AnnotationRevokeKeys)
}

func (r *report) issuerKey(k *v1alpha1.IssuerKey) {
	if r.readiness(k.Generation, k.Status.Conditions) {
		// The message tells how far a rotation has come.
		r.add("%s", meta.FindStatusCondition(k.Status.Conditions, v1alpha1.ConditionReady).Message)
	}
	r.field("Issuer", k.Status.Issuer)
	r.field("Format", string(k.Spec.Format))
	r.field("Key store", k.Spec.KeyStore)
	r.field("Remote key", k.Status.RemoteKey)
	r.field("Active key", k.Status.ActiveKeyID)
	if k.Status.JWKS != nil {
		r.field("Public keys", fmt.Sprint(len(k.Status.JWKS.Keys)))
	}
	r.time("Next rotation", k.Status.NextRotation)
	if c := k.Status.Controller; c.AskedAt != nil {
		r.add("The install in %s manages it. Another, in %s, stands back; it last asked at %s.", c.Name, c.Standby, terminal.When(c.AskedAt.Time, r.now))
	}
}

func (r *report) policy(p *v1alpha1.PresentationPolicy) {
	r.readiness(p.Generation, p.Status.Conditions)
	if p.Spec.Mode == v1alpha1.ModeAudit {
		r.field("Mode", "Audit: refused calls and pods are let through")
	}
	r.field("Audience", p.Spec.Audience)
	r.field("Secret", p.Spec.SecretName)
	r.field("Services", strings.Join(p.Spec.ServiceNames, ", "))
	r.time("TLS expiry", p.Status.CertificateExpiresAt)
	for _, issuer := range p.Spec.Issuers {
		if issuer.IssuerKeyRef == nil {
			r.field("Trusts", issuer.Issuer)
			continue
		}
		name := issuer.IssuerKeyRef.From(p.Namespace)
		r.keys = append(r.keys, name)
		r.field("Trusts", "IssuerKey "+name.String())
	}
}
