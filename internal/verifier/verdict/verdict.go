// Package verdict logs and counts verdicts, alike for the verifier and for a guard that
// judges by itself. It links nothing of Kubernetes.
//
// Start at [Recorder.Decide].
package verdict

import (
	"net/netip"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A Door is a way to a verdict.
type Door string

// The doors, as logs and metrics name them.
const (
	Verify      Door = "verify"
	Auth        Door = "auth"
	Guard       Door = "guard"
	Admit       Door = "admit"
	TokenReview Door = "tokenreview"
)

// A Verdict is the outcome of one call. Its texts may be anything that a caller sent.
type Verdict struct {
	// Namespace and Policy name a policy that exists, or are empty.
	Namespace, Policy string
	Origin
	// Refusal is nil for a pass.
	Refusal *sdjwt.Error
	// Audited says that the call was refused, and let through.
	Audited bool
	Took    time.Duration

	// Method and Target are the call's, where it is known. A query is never logged.
	Method, Target string
	// NoPresentation tells a call that had none from one that had a broken one.
	NoPresentation bool
	policy.Notes
}

// AddrOf returns the host of a request's RemoteAddr, or the zero address if it has none.
func AddrOf(remote string) netip.Addr {
	peer, _ := netip.ParseAddrPort(remote) // a Unix socket has no address
	return peer.Addr().Unmap()
}

func (v *Verdict) reason() string {
	if v.Refusal == nil {
		return "Valid"
	}
	return string(v.Refusal.Reason)
}
