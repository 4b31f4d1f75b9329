// Package issuance turns an SDCredential's spec into signed files. The controller
// and the command line share it, so both give the same result.
package issuance

import (
	"cmp"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// DefaultMaxDuration is the maxDuration of an IssuerKey that names none.
const DefaultMaxDuration = 365 * 24 * time.Hour

const (
	defaultDuration = 24 * time.Hour
	minDuration     = 10 * time.Second
	maxBatchSize    = 100
)

// An Issuer is what an IssuerKey decides about a credential.
type Issuer struct {
	Name        string // the iss claim
	Format      sdjwt.Format
	Holders     v1alpha1.Holders // Secrets if empty
	Typ         string
	MaxDuration time.Duration // no limit if zero
	HasStatus   bool          // each token gets a status entry
}

// A SpecError is a fault that only an edit of the spec or its sources fixes.
type SpecError struct {
	Field   string
	Message string
}

func (e *SpecError) Error() string { return e.Field + ": " + e.Message }

func invalid(field, format string, args ...any) error {
	return &SpecError{Field: "spec." + field, Message: fmt.Sprintf(format, args...)}
}

// A Request is a spec with its defaults and sources resolved, and checked.
type Request struct {
	// Claims are those of the spec and its sources, with sub. They and Hidden leave out
	// the claim pod, which differs from pod to pod.
	Claims sdjwt.Claims
	// Hidden are the paths of the claims that get a disclosure.
	Hidden []string
	// Types are the spec's type and any that the claims add.
	Types       []string
	Duration    time.Duration
	RenewBefore time.Duration
	BatchSize   int

	issuer    Issuer
	binding   v1alpha1.Binding
	podClaims []v1alpha1.PodClaim // sorted
	options   sdjwt.IssueOptions
}

// A SourceReader returns the value that an entry of claimsFrom names.
type SourceReader func(v1alpha1.ClaimSource) ([]byte, error)

// NewRequest checks a spec. It returns a [*SpecError], or an error of read as is.
// It repeats the schema's checks, since the command line has no API server.
func NewRequest(credential *v1alpha1.SDCredential, issuer Issuer, read SourceReader) (*Request, error) {
	spec := &credential.Spec
	r := &Request{issuer: issuer, BatchSize: int(cmp.Or(spec.BatchSize, 1)), options: sdjwt.IssueOptions{
		Issuer: issuer.Name, Typ: issuer.Typ, Type: spec.Type,
		Disclosable: spec.Disclosable, Plain: spec.Plain,
		Decoys: int(spec.Decoys.Count), PadTo: int(spec.Decoys.PadTo),
		Hash: sdjwt.Hash(spec.HashAlgorithm), Serialization: cmp.Or(sdjwt.Serialization(spec.Serialization), sdjwt.Compact),
	}}
	if spec.Disclosable == nil {
		r.options.Disclosable = []string{"*"}
	}
	if r.BatchSize < 1 || r.BatchSize > maxBatchSize {
		return nil, invalid("batchSize", "it must be from 1 to %d", maxBatchSize)
	}
	if err := r.readDurations(spec); err != nil {
		return nil, err
	}
	if err := r.readHolder(spec.Holder); err != nil {
		return nil, err
	}
	if err := r.readPlainJWT(); err != nil {
		return nil, err
	}
	if err := r.readPods(spec); err != nil {
		return nil, err
	}
	if err := r.readClaims(credential, read); err != nil {
		return nil, err
	}
	var err error
	r.Hidden, err = r.hiddenFor(standInPod)
	return r, err
}

func (r *Request) readDurations(spec *v1alpha1.SDCredentialSpec) (err error) {
	if r.Duration, err = spec.Duration.Or(defaultDuration); err != nil {
		return invalid("duration", "%v", err)
	}
	r.Duration = r.Duration.Truncate(time.Second)
	if r.RenewBefore, err = spec.RenewBefore.Or(r.Duration / 3); err != nil {
		return invalid("renewBefore", "%v", err)
	}
	switch limit := r.issuer.MaxDuration; {
	case r.Duration < minDuration:
		return invalid("duration", "it must be %s at least", minDuration)
	case limit > 0 && r.Duration > limit:
		return invalid("duration", "the IssuerKey signs for %s at most; shorten it, or raise the key's maxDuration", limit)
	case r.RenewBefore < time.Second || r.RenewBefore > r.Duration/2:
		return invalid("renewBefore", "it must be from 1s to half of duration")
	}
	return nil
}

func (r *Request) readHolder(holder v1alpha1.Holder) error {
	r.binding = cmp.Or(holder.Binding, v1alpha1.BindingGenerated)
	hasKey, hasDID := holder.PublicKey != nil, holder.DID != ""
	switch r.binding {
	case v1alpha1.BindingGenerated, v1alpha1.BindingNone, v1alpha1.BindingPod:
		if hasKey || hasDID {
			return invalid("holder", "publicKey and did need the binding Provided")
		}
		return nil
	case v1alpha1.BindingProvided:
	default:
		return invalid("holder.binding", "%q is unknown; use Generated, Provided, None or Pod", r.binding)
	}
	switch {
	case hasKey == hasDID:
		return invalid("holder", "the binding Provided needs either publicKey or did")
	case r.BatchSize > 1:
		return invalid("batchSize", "members of a batch share no holder key; use the binding Generated, or a batchSize of 1")
	case hasKey:
		r.options.Holder = new(sdjwt.PublicKey)
		if err := r.options.Holder.UnmarshalJSON(holder.PublicKey.Raw); err != nil {
			return invalid("holder.publicKey", "%v", err)
		}
	}
	r.options.HolderDID = holder.DID
	return nil
}

// standIn takes the place of a holder key that is yet to be made.
var standIn = sdjwt.PublicKey{Key: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)).Public()}

// trialOptions have every claim that a real token has, so that paths and clashes
// are judged as they will be at signing.
func (r *Request) trialOptions() sdjwt.IssueOptions {
	o := r.options
	o.IssuedAt, o.ExpiresAt = time.Unix(0, 0), time.Unix(1, 0)
	if r.issuer.HasStatus {
		o.Status = &sdjwt.StatusReference{URI: "trial"}
	}
	if r.binding == v1alpha1.BindingGenerated || r.ForPods() {
		o.Holder = &standIn
	}
	return o
}

var fieldOfOption = map[string]string{
	"Claims": "spec.claims", "Type": "spec.type", "Subject": "spec.serviceAccountName", "Holder": "spec.holder",
	"Disclosable": "spec.disclosable", "Plain": "spec.plain", "Decoys": "spec.decoys", "PadTo": "spec.decoys.padTo",
	"Hash": "spec.hashAlgorithm", "Serialization": "spec.serialization",
	"Issuer": "issuer", "Typ": "typ", "Format": "format", "Key": "key",
}

func asSpecError(err error) error {
	if option, ok := errors.AsType[*sdjwt.OptionError](err); ok {
		if cause := option.Unwrap(); option.Option == "Key" && cause != nil {
			return cause // a signer's failure is no fault of the spec
		}
		return &SpecError{Field: cmp.Or(fieldOfOption[option.Option], option.Option), Message: option.Message}
	}
	return err
}

// Digest changes exactly when what is signed changes. It can be guessed from the
// claims, so salt it before anyone sees it.
//
// Receipts store it: a change to how it is computed re-issues every credential.
func (r *Request) Digest() ([sha256.Size]byte, error) {
	o := r.options
	inputs := []any{
		r.issuer.Name, string(r.issuer.Format), r.issuer.Typ, r.issuer.HasStatus,
		r.Claims, r.Hidden, o.Type, o.Decoys, o.PadTo, string(o.Hash), string(o.Serialization),
		string(r.binding), o.Holder, o.HolderDID, int64(r.Duration / time.Second), r.BatchSize,
	}
	if len(r.podClaims) > 0 { // Hidden leaves out the paths within pod
		inputs = append(inputs, r.podClaims, o.Disclosable, o.Plain)
	}
	text, err := jsonvalue.Marshal(inputs)
	return sha256.Sum256(text), err
}
