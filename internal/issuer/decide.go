package issuer

import (
	"cmp"
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
)

// A Plan is what should be done about one SDCredential.
type Plan struct {
	// Tokens are the records as they should be.
	Tokens []ledger.Token
	// Step is the next thing to do, or nil. Decide again once it is done.
	Step Step
	// Report is the status to write. It is nil while work is under way, and for an object
	// that this install does not speak for.
	Report *Report
	// Offer is what pods may fetch. It is nil unless this install speaks for an object with
	// the binding Pod.
	Offer *Offer
	// PodsAccountedFor, if set, is what [Pace.PodsAccountedFor] becomes.
	PodsAccountedFor bool
	// WakeAt is when time alone will change the plan, or zero.
	WakeAt time.Time
}

// A Step is one of [AskTurn], [Reserve], [Sign] and [UpdateMetadata].
type Step interface{ isStep() }

// AskTurn asks for [Pace.Turn].
type AskTurn struct{}

// Reserve asks the ledger for the entries of the next tokens.
type Reserve struct {
	ledger.Order
	Reservation ledger.Reservation
}

// Sign asks for new tokens in the Secret, or for a new revision if pods fetch them.
type Sign struct {
	Cause Cause
	// At is the time to date them, and Reservation their entries unless they get none.
	At          time.Time
	Reservation *ledger.Token
	// Repairs is what [Pace.Repairs] becomes once they are stored.
	Repairs backoff.Streak
}

// UpdateMetadata asks for the Secret's metadata to be put right if it is not, and for the Secret
// that Former names, if any, to be deleted. A plan with this step has a report too.
type UpdateMetadata struct{ Former string }

func (AskTurn) isStep()        {}
func (Reserve) isStep()        {}
func (Sign) isStep()           {}
func (UpdateMetadata) isStep() {}

// retryInterval is how often to look again at what no event may tell of.
const retryInterval = time.Minute

// Decide has three parts, each with its own questions about the facts.
type (
	reviewer struct{ *Facts } // gives each token its status
	planner  struct{ *Facts } // finds the next step towards a good Secret
	reporter struct{ *Facts } // tells the status and the pods
)

// Decide says what should be done, given what is stored and the time.
func Decide(f Facts, now time.Time) Plan {
	var plan Plan
	reports := reporter{&f}
	plan.Tokens, plan.WakeAt = reviewer{&f}.review(now)
	f.Tokens = plan.Tokens
	unstored := slices.IndexFunc(f.Tokens, func(t ledger.Token) bool { return !t.Stored })
	if f.Presence == Deleting && unstored < 0 && !f.Key.Unmanaged {
		plan.Report = reports.reportDeleting(now)
	}
	if f.Presence != Present || f.Key.Unmanaged {
		return plan
	}
	if until, managed := reports.managedElsewhere(now); managed {
		plan.wake(until)
		return plan
	}
	plan.Offer = reports.offer(now)
	plan.PodsAccountedFor = plan.Offer != nil && f.Key.Fault == nil && f.Secret.intact() && !f.podsTokensUnknown()

	// Nothing else is written until the records are, so that neither the Secret nor
	// the status is ever ahead of them.
	var fault *Fault
	if unstored >= 0 {
		plan.wake(now.Add(retryInterval))
		fault = cmp.Or(f.Endpoint.Failure, reports.overdue(&plan, &f.Tokens[unstored], now)) // pods may have given up waiting
		if failure := f.Tokens[unstored].Failure; failure != nil {
			fault = Faultf(v1alpha1.ReasonWriteFailed, "%v; this is retried", failure)
		}
		if fault == nil {
			return plan
		}
	}
	fault = cmp.Or(fault, reports.stopped(now), reports.refusal(now), f.Endpoint.Fault, f.Secret.Fault, f.Failure)
	if fault == nil {
		fault = planner{&f}.nextStep(&plan, now)
	}
	if _, updates := plan.Step.(UpdateMetadata); plan.Step == nil || updates {
		fault = cmp.Or(fault, reports.listOutdated(now))
		plan.Report = reports.report(fault, now)
		if plan.Offer != nil {
			reports.reportOffer(&plan, fault, now)
		}
		plan.wakeFor(plan.Report, fault, now)
		if fault != nil && f.Secret.ChainEnd.After(now) {
			plan.wake(f.Secret.ChainEnd)
		}
	}
	return plan
}

// nextStep sets the step towards a good Secret, or returns why there is none to take.
func (f planner) nextStep(plan *Plan, now time.Time) *Fault {
	cause := f.causeToIssue(now)
	if cause.paced() {
		if f.Pace.Turn.IsZero() {
			plan.Step = AskTurn{}
			return nil
		}
		if f.Pace.Turn.After(now) {
			plan.wake(f.Pace.Turn)
			cause = ""
		}
	}
	if cause == "" {
		plan.Step = UpdateMetadata{Former: f.formerSecret()}
	}
	if cause == "" || f.Key.Fault != nil {
		return f.Key.Fault
	}

	sign := Sign{Cause: cause, At: now, Repairs: f.Pace.Repairs}
	if f.isRepair(cause) {
		policy := repairs(f.Desired.Request.Duration)
		if next := now.Add(policy.Wait(sign.Repairs, now)); next.After(now) {
			plan.wake(next)
			return Faultf(v1alpha1.ReasonContested,
				"Something keeps changing Secret %s or its status list (%s), so the next issuance waits until %s. "+
					"Look for a sync tool or an admission rule that writes to it, and make that leave it alone",
				f.Secret.Name, cause, stamp(next))
		}
		sign.Repairs = policy.Add(sign.Repairs, now)
	}
	if f.Key.HasStatus && !f.ForPods() {
		sign.Reservation, sign.At = f.reservation(now)
		if sign.At.IsZero() {
			plan.Step = f.reserve(cause, sign.Reservation, now)
			return nil
		}
	}
	plan.Step = sign
	return nil
}

// wake brings the plan's alarm forward to t.
func (p *Plan) wake(t time.Time) { p.WakeAt = earliest(p.WakeAt, t) }

func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }
