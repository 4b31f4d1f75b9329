package issuer

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
)

// An Endpoint is where an SDCredential's pods fetch their tokens.
type Endpoint struct {
	// Fault is why there is none. Without one, Issuer is the object's Credential Issuer
	// identifier, and CA holds the authorities to trust, or nothing for the system's.
	Fault  *Fault
	Issuer string
	CA     []byte
	// Failure is why a pod would get no token just now, although it has a right to one.
	Failure *Fault
	// CheckAt is when to ask again whether the controller may check pods, or zero.
	CheckAt time.Time
}

func (e *Endpoint) stamp(data receipt.Digest) string {
	return data.Stamp(slices.Concat([]byte(e.Issuer), []byte{0}, e.CA))
}

// An Offer is what an SDCredential's pods may fetch.
type Offer struct {
	// Fault is why they may not. Without one, all other fields are set.
	Fault   *Fault
	Request *issuance.Request
	Terms   grant.Terms
	// Content is for the tokens' status entries. It has no name until the Secret's receipt has it.
	Content string
}

// ForPods reports whether pods fetch the tokens of an object that is present.
func (f *Facts) ForPods() bool { return f.Credential.Spec.Holder.Binding == v1alpha1.BindingPod }

// offer does not depend on the Secret being good, since running pods need nothing more from it.
func (f reporter) offer(now time.Time) *Offer {
	if !f.ForPods() {
		return nil
	}
	if fault := cmp.Or(f.stopped(now), f.refusal(now), f.Endpoint.Fault, f.Key.Fault); fault != nil {
		return &Offer{Fault: fault}
	}
	return &Offer{Request: f.Desired.Request, Terms: *f.Desired.Terms, Content: f.nextContent()}
}

// podsTokensDead reports whether pods hold revoked tokens of the Secret's revision, as they do
// when a grant comes back after its grace period.
func (f *Facts) podsTokensDead() bool {
	return f.ForPods() && slices.ContainsFunc(f.Tokens, func(t ledger.Token) bool {
		return t.Status == statuslist.Revoked && t.Content == f.Secret.content()
	})
}

// podsTokensUnknown reports that a process which is new to the Secret's revision finds no token of
// it on record. Either no pod has one, or their lists were deleted while no controller ran.
func (f *Facts) podsTokensUnknown() bool {
	return f.ForPods() && f.Key.HasStatus && !f.Pace.PodsAccountedFor &&
		!slices.ContainsFunc(f.Tokens, func(t ledger.Token) bool { return t.Content == f.Secret.content() })
}

// reportOffer makes Renewable say whether running pods get a token, and Ready whether a new
// one would. The status has no times, since each pod has its own.
func (f reporter) reportOffer(plan *Plan, fault *Fault, now time.Time) {
	r := plan.Report
	r.Status.IssuedAt, r.Status.ExpiresAt, r.Status.RenewalTime = nil, nil, nil
	r.NotRenewable, r.NotReady = plan.Offer.Fault, cmp.Or(fault, f.Endpoint.Failure)
	if plan.Offer.Fault == nil { // or else it would move at each pass
		r.Status.UnlistedUntil = unixOrNil(f.storedUnlistedUntil())
	}
	if f.Endpoint.Failure == nil {
		plan.wake(f.Endpoint.CheckAt)
		return
	}
	plan.wake(now.Add(retryInterval))
	if f.Key.HasStatus && f.fetchedUnlistedUntil(now) == 0 { // or else Renewable has the job of [OffersUnlisted]
		r.NotRenewable = cmp.Or(r.NotRenewable, f.Endpoint.Failure)
	}
}

// OffersUnlisted reports whether an object's status admits that pods may be fetching tokens
// with no status entry. None is issued until it does, so that when the offer ends, any
// process can tell until when they pass.
func OffersUnlisted(credential *v1alpha1.SDCredential) bool {
	return meta.IsStatusConditionTrue(credential.Status.Conditions, v1alpha1.ConditionRenewable)
}

// fetchedUnlistedUntil returns when a token with no status entry expires that a pod could
// have fetched just now, or 0.
func (f *Facts) fetchedUnlistedUntil(now time.Time) int64 {
	var seconds int64
	if r := f.Secret.Receipt; r != nil && r.Pods != nil {
		seconds = max(r.Pods.Unlisted, f.unlistedSeconds()) // the offer stands even while the Secret is behind
	} else if !f.Secret.intact() && f.ForPods() {
		seconds = f.unlistedSeconds()
	}
	if seconds == 0 || !OffersUnlisted(f.Credential) {
		return 0
	}
	return now.Unix() + seconds
}

func (f *Facts) unlistedSeconds() int64 {
	if f.Desired.Request == nil || f.Key.Fault != nil || f.Key.HasStatus {
		return 0
	}
	return int64(f.Desired.Request.Duration / time.Second)
}

// PodEntries returns the Secret's entries for the next revision. That has a random part, so
// that it differs from an earlier object's, and salts the receipt's stamps.
func (f *Facts) PodEntries() map[string][]byte {
	return map[string][]byte{
		mount.IssuerURLFile: []byte(f.Endpoint.Issuer),
		mount.CAFile:        append([]byte{}, f.Endpoint.CA...),
		mount.RevisionFile:  fmt.Appendf(nil, "%d-%s", f.revision()+1, rand.Text()),
	}
}

func (f *Facts) podsReceipt(data receipt.Digest) *receipt.Pods {
	return &receipt.Pods{Content: ledger.Named(f.nextContent()), Endpoint: f.Endpoint.stamp(data), Chain: data.Stamp([]byte(f.Key.Chain)), Unlisted: f.unlistedSeconds()}
}
