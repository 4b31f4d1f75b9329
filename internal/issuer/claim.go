package issuer

import (
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

// ClaimPatience is how often a standby asks whether a key's install is still there,
// and how long it waits for the answer.
const ClaimPatience = 30 * time.Second

// Claim returns what an IssuerKey's status.controller should be, as the install of
// this name sees it. The key is that install's if the result names it. If not,
// askAgain is when to look again. partial says that it cannot see all of the key's tenants,
// whose revocations it would miss.
//
// A key that only one install watches costs no heartbeat, and every time that is
// compared comes from the standby's own clock.
func Claim(stored v1alpha1.KeyController, install string, partial bool, now time.Time) (_ v1alpha1.KeyController, askAgain time.Time) {
	if stored.Name == "" || stored.Name == install {
		stored.Name, stored.Partial, stored.Answered = install, partial, stored.AskedAt != nil
		return stored, time.Time{}
	}
	if stored.Partial && !partial {
		return v1alpha1.KeyController{Name: install}, time.Time{}
	}
	if asked := stored.AskedAt; asked != nil {
		switch waited := now.Sub(asked.Time); {
		case waited.Abs() < ClaimPatience:
			return stored, asked.Add(ClaimPatience)
		case waited > 0 && !stored.Answered:
			return v1alpha1.KeyController{Name: install, Partial: partial}, time.Time{}
		}
	}
	now = now.Truncate(time.Second)
	return v1alpha1.KeyController{Name: stored.Name, Partial: stored.Partial, Standby: install, AskedAt: new(metav1.NewTime(now))}, now.Add(ClaimPatience)
}
