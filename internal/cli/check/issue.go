package check

import (
	"cmp"
	"encoding/json"
	"errors"
	"regexp"
	"slices"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A caller is an SDCredential in its holder's hands.
type caller struct {
	stored[v1alpha1.SDCredential]
	signer  *signer
	sources map[string]source // by claim; the others are unknown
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

// issue does what the controller would.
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
	r.findSources(c)
	request, err := r.resolve(c)
	if err == nil {
		if len(spec.PodClaims) > 0 {
			c.unknown["pod"] = &unknown{why: c.at("spec.podClaims", "the claim pod differs from pod to pod")}
		}
		err = r.sign(c, request)
	}
	if fault, ok := errors.AsType[*issuer.Fault](issuer.AsFault(err)); ok {
		c.endAt(fault)
		return c, nil
	}
	return c, err
}

// resolve refuses what no grant can allow, and notes a doubt if none is sure to.
func (r *run) resolve(c *caller) (*issuance.Request, error) {
	grants, err := r.grantsFor(c.signer, c.Namespace, c.unknown)
	if err != nil {
		return nil, err
	}
	facts := &issuer.Facts{Credential: c.object, Namespace: r.namespace(c.Namespace), Key: issuer.Key{Name: c.signer.name()}}
	desired, err := issuer.Resolve(facts, c.signer.settings, grants.most, c.readSource)
	if err == nil && c.doubt == nil {
		if _, refusal := issuer.Resolve(facts, c.signer.settings, grants.least, c.readSource); refusal != nil {
			c.doubt = new(c.signer.at("spec.grants", "the grants select namespaces by label, and the Namespace %s is not among the files", c.Namespace))
		}
	}
	return desired.Request, err
}

var (
	grantAtFault = regexp.MustCompile(`grants\[\d+\]`)
	// byShape matches the faults that a claim of another shape might not have.
	byShape = regexp.MustCompile(`^spec\.(disclosable|plain|decoys|claims)`)
)

func (c *caller) endAt(fault *issuer.Fault) {
	shapeless := c.unknown.first(func(_ string, claim *unknown) bool { return claim.shapeless })
	switch {
	case fault.Reason == v1alpha1.ReasonNotGranted:
		line := c.signer.Line("spec." + cmp.Or(grantAtFault.FindString(fault.Message), "grants"))
		c.end(Verdict(fault.Reason), c.at("spec.issuerKeyRef", "SDCredential %s: %s (%s:%d)", c.ID(), fault.Message, c.signer.file, line))
	case fault.Reason == v1alpha1.ReasonInvalidSpec && shapeless != nil && byShape.MatchString(fault.Message):
		c.end(Unknown, shapeless.why)
	default:
		c.end(Verdict(fault.Reason), c.fault(errors.New(fault.Message)))
	}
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
		if request, err = issuance.NewRequest(withOurs, s.settings, c.readSource); err != nil {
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
