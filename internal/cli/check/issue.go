package check

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A caller is an SDCredential in its holder's hands.
type caller struct {
	stored[v1alpha1.SDCredential]
	signer  *signer
	unknown unknowns
	// doubt, if set, is why the credential may not be issued at all.
	doubt *Finding

	// Either the credential is there, or the outcome of all its calls.
	credential *sdjwt.Credential
	key        *sdjwt.PrivateKey // nil if it is bound to none
	outcome    *outcome
}

func (c *caller) end(verdict Verdict, cause Finding) { c.outcome = &outcome{verdict, cause} }

// isFaulty leaves out a credential that was stopped on purpose, or by its key's own problem.
func (c *caller) isFaulty() bool {
	return c.outcome != nil && c.outcome.verdict.refuses() && c.object.Spec.State == v1alpha1.StateActive && (c.signer == nil || c.signer.grants != nil)
}

var standInPod = issuance.Pod{Name: "pod", UID: "uid", Node: "node", Images: []string{"image"}}

// issue does what the controller would. It meets obstacles in the same order, and names them by the same reasons.
func (r *run) issue(object stored[v1alpha1.SDCredential]) (*caller, error) {
	spec := &object.object.Spec
	keyName := spec.IssuerKeyRef.From(object.Namespace)
	c := &caller{stored: object, signer: r.signers[keyName], unknown: unknowns{}}
	switch {
	case spec.State != v1alpha1.StateActive:
		c.end(Verdict(spec.State), c.at("spec.state", "SDCredential %s: spec.state is %s", c.ID(), spec.State))
	case c.signer == nil:
		c.end(v1alpha1.ReasonIssuerNotReady, c.at("spec.issuerKeyRef", "SDCredential %s: the IssuerKey %s is not among the files; add it, or fix issuerKeyRef", c.ID(), keyName))
	case c.signer.grants == nil:
		c.end(v1alpha1.ReasonIssuerNotReady, c.signer.fault)
	case r.contested[secretOf(c.object)]:
		c.doubt = new(c.at("spec.secretName", "SDCredential %s: another object asks for its Secret, and only the first to come gets it", c.ID()))
	}
	if c.outcome != nil {
		return c, nil
	}
	request, err := issuance.NewRequest(c.object, c.signer.settings, func(source v1alpha1.ClaimSource) ([]byte, error) { return r.readSource(c, source) })
	if err := r.askGrants(c, request, err); err != nil || c.outcome != nil {
		return c, err
	}
	if len(spec.PodClaims) > 0 {
		c.unknown["pod"] = &unknown{why: c.at("spec.podClaims", "the claim pod differs from pod to pod")}
	}
	if err = r.sign(c, request); err != nil {
		err = c.endAtFault(err)
	}
	return c, err
}

// askGrants takes a request, or else the error that kept it from being made.
func (r *run) askGrants(c *caller, request *issuance.Request, unmade error) error {
	grants, err := r.grantsFor(c.signer, c.Namespace, c.unknown)
	if err != nil {
		return err
	}
	namespace := r.namespace(c.Namespace)
	ask := func(grants *grant.Set) error {
		_, err := grants.Allow(namespace, request.Types, subjectOf(c.object, request.Claims, request.Hidden))
		return err
	}
	refusal := grants.most.Serves(namespace)
	if refusal == nil && unmade != nil {
		return c.endAtFault(unmade)
	} else if refusal == nil {
		refusal = ask(grants.most)
	}
	switch {
	case refusal != nil:
		field, _, _ := strings.Cut(refusal.Error(), ":") // grants[0], if a rule has refused
		c.end(v1alpha1.ReasonNotGranted, c.at("spec.issuerKeyRef", "SDCredential %s: IssuerKey %s (%s:%d): %v; change the spec, or ask the key's owner for a grant",
			c.ID(), c.signer.ID(), c.signer.file, c.signer.Line("spec."+field), refusal))
	case c.doubt == nil && ask(grants.least) != nil:
		c.doubt = new(c.signer.at("spec.grants", "the grants select namespaces by label, and the Namespace %s is not among the files", c.Namespace))
	}
	return nil
}

// endAtFault passes on an error that is no fault of the manifests.
func (c *caller) endAtFault(err error) error {
	fault, isSpec := errors.AsType[*issuance.SpecError](err)
	shapeless := c.unknown.first(func(_ string, claim *unknown) bool { return claim.shapeless })
	switch {
	case c.outcome != nil: // by readSource
	case !isSpec:
		return err
	case shapeless != nil && (slices.Contains([]string{"spec.disclosable", "spec.plain", "spec.decoys.padTo"}, fault.Field) || strings.HasPrefix(fault.Field, "spec.claims")):
		c.end(Unknown, shapeless.why)
	default:
		c.end(v1alpha1.ReasonInvalidSpec, c.fault(fault))
	}
	return nil
}

var errEnded = errors.New("the credential has its outcome")

// readSource gives a stand-in for an object that is not among the files, as Secrets seldom are.
func (r *run) readSource(c *caller, from v1alpha1.ClaimSource) ([]byte, error) {
	kind, ref := "Secret", from.SecretKeyRef
	if ref == nil {
		kind, ref = "ConfigMap", from.ConfigMapKeyRef
	}
	i := slices.IndexFunc(c.object.Spec.ClaimsFrom, func(s v1alpha1.ClaimSource) bool { return s.Claim == from.Claim })
	about := func(text string) Finding {
		return c.at(fmt.Sprintf("spec.claimsFrom[%d]", i), "SDCredential %s: the claim %s comes from the %s %s, %s", c.ID(), from.Claim, kind, ref.Name, text)
	}
	found := r.sources[identity{kind, name{Namespace: c.Namespace, Name: ref.Name}}]
	differs := func(s source) bool { return !bytes.Equal(s.JSON, found[0].JSON) }
	if len(found) == 0 || slices.ContainsFunc(found, differs) {
		why := about("which is not among the files, or is there in several versions")
		c.unknown[from.Claim], c.doubt = &unknown{why, from.JSON}, &why
		return []byte(`"unknown"`), nil
	}
	entries, err := found[0].Entries()
	value, present := entries[ref.Key]
	switch {
	case err != nil:
		c.end(v1alpha1.ReasonSourceMissing, about("in which "+err.Error()))
	case found[0].labels[v1alpha1.LabelUse] != v1alpha1.UseClaims:
		c.end(v1alpha1.ReasonSourceMissing, about("which lacks the label "+v1alpha1.LabelUse+": "+v1alpha1.UseClaims))
	case !present:
		c.end(v1alpha1.ReasonSourceMissing, about(fmt.Sprintf("which has no entry %q", ref.Key)))
	default:
		return value, nil
	}
	return nil, errEnded
}

func (r *run) sign(c *caller, request *issuance.Request) (err error) {
	s, binding := c.signer, c.object.Spec.Holder.Binding
	published, statuses := sdjwt.KeySet{s.key.Public()}, slices.Repeat([]sdjwt.StatusReference{s.status}, request.BatchSize)
	if binding == v1alpha1.BindingPod || binding == v1alpha1.BindingProvided {
		if c.key, err = sdjwt.GenerateKey(sdjwt.ES256); err != nil {
			return err
		}
	}
	if binding == v1alpha1.BindingProvided { // the files do not hold that key's private part
		withOurs := c.object.DeepCopy()
		jwk, _ := json.Marshal(c.key.Public()) // it was just made
		withOurs.Spec.Holder = v1alpha1.Holder{Binding: binding, PublicKey: &v1alpha1.JWK{Raw: jwk}}
		if request, err = issuance.NewRequest(withOurs, s.settings, func(source v1alpha1.ClaimSource) ([]byte, error) { return r.readSource(c, source) }); err != nil {
			return err
		}
	}
	var token string
	if request.ForPods() {
		tokens, err := request.SignForPod(s.key, published, r.Now, standInPod, []sdjwt.PublicKey{c.key.Public()}, statuses[:1])
		if err != nil {
			return err
		}
		token = tokens[0]
	} else {
		files, err := request.Sign(s.key, published, r.Now, statuses)
		if jwk := files[mount.HolderKeyFile(0)]; jwk != nil {
			c.key, err = sdjwt.ParsePrivateKey(jwk)
		}
		if err != nil {
			return err
		}
		token = string(files[mount.CredentialFile(0)])
	}
	c.credential, err = sdjwt.ReceiveUnverified(token, s.settings.Format)
	return err
}
