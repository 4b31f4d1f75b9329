package verdict

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// An Origin says how a call came to be judged.
type Origin struct {
	Door Door
	// Peer is where the call came from. Via is the guard that says so, if one asked the verifier.
	Peer, Via netip.Addr
}

// An Outcome has either a pass or a refusal. It has neither where a guard's bundle cannot decide,
// and then nothing is recorded.
type Outcome struct {
	Pass    *policy.Pass
	Refusal *sdjwt.Error
	// Audited says that the call goes on in spite of its refusal.
	Audited bool
}

// Decide has a policy judge a request, and records the verdict.
func (r *Recorder) Decide(ctx context.Context, p *policy.Policy, request policy.Request, origin Origin) (outcome Outcome) {
	v := Verdict{Namespace: p.Name.Namespace, Policy: p.Name.Name, Origin: origin}
	if request.Call != nil {
		v.Method, v.Target = request.Call.Method, request.Call.Target
	}
	request.Notes = &v.Notes
	started := time.Now()
	pass, err := p.Judge(ctx, request)
	if errors.Is(err, policy.ErrUndecided) {
		return Outcome{}
	}
	if v.Took = time.Since(started); err != nil {
		v.Refusal, v.Audited = RefusalOf(err), p.Audit && origin.Door.audits() && p.CheckCurrent() == nil
		v.NoPresentation = request.Presentation == "" && v.Refusal.Reason == sdjwt.Malformed
	}
	// Whoever has stopped waiting, as a guard that asks again has, cut the verdict short itself.
	if ctx.Err() == nil || !errors.Is(err, sdjwt.Unavailable) && !errors.Is(err, sdjwt.StatusUnknown) {
		r.Record(v)
	}
	return Outcome{pass, v.Refusal, v.Audited}
}

// audits reports whether the mode Audit lets a refused call through this door. The other
// doors vouch for claims or a user, which a refused call has none of.
func (d Door) audits() bool { return d == Auth || d == Guard || d == Admit }

// RefusalOf gives every error a reason.
func RefusalOf(err error) *sdjwt.Error {
	if refusal, ok := errors.AsType[*sdjwt.Error](err); ok {
		return refusal
	}
	return &sdjwt.Error{Reason: sdjwt.PolicyInvalid, Message: err.Error()}
}
