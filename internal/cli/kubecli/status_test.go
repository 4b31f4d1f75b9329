package kubecli_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

func condition(kind string, status metav1.ConditionStatus, reason, message string) metav1.Condition {
	return metav1.Condition{
		Type: kind, Status: status, Reason: reason, Message: message, ObservedGeneration: 1, LastTransitionTime: metav1.NewTime(now),
	}
}

func notReady(reason, message string) []metav1.Condition {
	return []metav1.Condition{condition(v1alpha1.ConditionReady, metav1.ConditionFalse, reason, message)}
}

func in(d time.Duration) *metav1.Time { return new(metav1.NewTime(now.Add(d))) }

func (w *world) issued(expiresIn time.Duration, more ...metav1.Condition) *v1alpha1.SDCredential {
	c := w.credential(v1alpha1.StateActive)
	c.Status = v1alpha1.SDCredentialStatus{
		SecretName: "billing", KeyID: "k1", Revision: 3, IssuedAt: in(-3 * time.Hour), RenewalTime: in(5 * time.Minute), ExpiresAt: in(expiresIn),
		Conditions: append(more, condition(v1alpha1.ConditionReady, metav1.ConditionTrue, v1alpha1.ReasonIssued, "")),
	}
	w.saveStatus(c)
	return c
}

func TestStatusOfAReadyCredentialAndItsKey(t *testing.T) {
	w := newWorld(t)
	w.issued(21 * time.Hour)
	key := w.key(v1alpha1.IssuerKeySpec{})
	key.Status = v1alpha1.IssuerKeyStatus{
		Issuer: "https://issuer.example", ActiveKeyID: "k1", NextRotation: in(30 * 24 * time.Hour),
		Conditions: []metav1.Condition{condition(v1alpha1.ConditionReady, metav1.ConditionTrue, v1alpha1.ReasonKeyActive, "Key k1 signs")},
	}
	w.saveStatus(key)
	want := `SDCredential NS/billing is ready.
  Secret:        billing
  Revision:      3
  Signed by:     k1
  Issued:        2030-01-02 09:00:00 UTC, 3 hours ago
  Renewal:       2030-01-02 12:05:00 UTC, in 5 minutes
  Expiry:        2030-01-03 09:00:00 UTC, in 21 hours

IssuerKey NS/corp is ready.
  Key k1 signs
  Issuer:        https://issuer.example
  Format:        sd-jwt-vc
  Active key:    k1
  Next rotation: 2030-02-01 12:00:00 UTC, in 30 days
`
	if diff := cmp.Diff(want, w.expect("status billing", 0)); diff != "" {
		t.Error(diff)
	}
}

func TestStatusFollowsACredentialToTheCause(t *testing.T) {
	w := newWorld(t)
	credential := w.credential(v1alpha1.StateActive)
	w.expect("status billing", 0, "the operator has not seen it yet", "IssuerKey NS/corp does not exist")

	credential.Status.Conditions = notReady(v1alpha1.ReasonIssuerNotReady, "corp cannot sign")
	w.saveStatus(credential)
	key := w.key(v1alpha1.IssuerKeySpec{})
	key.Status.Conditions = notReady(v1alpha1.ReasonKeyLost, "corp-signing-key is gone \x1b[2J")
	w.saveStatus(key)
	w.expect("status billing", 0, "billing is not ready: IssuerNotReady", "corp cannot sign",
		"corp is not ready: KeyLost", `is gone \u001b[2J`, "nothing is issued or renewed")
}

func TestStatusDoesNotRepeatAReadyThatIsOutOfDate(t *testing.T) {
	w := newWorld(t)
	credential := w.issued(time.Second)
	w.expect("status billing", 0, "billing is ready")

	credential.Status.ExpiresAt = in(0)
	w.saveStatus(credential)
	w.expect("status billing", 0, "billing has expired, though its status still says ready")

	credential.Spec.Type = "https://example.com/other"
	w.must(cluster.Client.Update(t.Context(), credential))
	w.expect("status billing", 0, "the operator has not seen the change yet")
}

func TestStatusWarnsOfAFailingRenewal(t *testing.T) {
	w := newWorld(t)
	w.issued(time.Hour, condition(v1alpha1.ConditionRenewable, metav1.ConditionFalse, v1alpha1.ReasonSourceMissing, "no Secret vendor"))
	w.expect("status billing", 0, "billing is ready", "cannot be renewed: SourceMissing", "no Secret vendor", "sees only those with the label")
}

func TestStatusShowsEachObjectOfANameOnce(t *testing.T) {
	w := newWorld(t)
	w.key(v1alpha1.IssuerKeySpec{})
	policy := &v1alpha1.PresentationPolicy{ObjectMeta: w.meta("corp"), Spec: v1alpha1.PresentationPolicySpec{
		Audience: "https://payments.example",
		Issuers: []v1alpha1.TrustedIssuer{
			{IssuerKeyRef: &v1alpha1.IssuerKeyRef{Name: "corp"}}, {Issuer: "https://partner.example", Discover: true},
		},
	}}
	w.must(cluster.Client.Create(t.Context(), policy))
	policy.Status.Conditions = notReady(v1alpha1.ReasonInvalidSpec, "rule:\n | 1 +")
	w.saveStatus(policy)
	output := w.expect("status corp", 0, "PresentationPolicy NS/corp is not ready: InvalidSpec", "says: rule:\n   | 1 +\n", "https://partner.example")
	if count := strings.Count(output, "IssuerKey NS/corp is"); count != 1 {
		t.Errorf("the key is shown %d times in\n%s", count, output)
	}
}

func TestStatusWordsAPolicysReasonsForAPolicy(t *testing.T) {
	w := newWorld(t)
	policy := &v1alpha1.PresentationPolicy{ObjectMeta: w.meta("payments"), Spec: v1alpha1.PresentationPolicySpec{
		Issuers: []v1alpha1.TrustedIssuer{{Issuer: "https://partner.example", Discover: true}}, Audience: "payments",
	}}
	w.must(cluster.Client.Create(t.Context(), policy))
	for reason, words := range map[string]string{v1alpha1.ReasonNoEndpoint: "no guard would accept", v1alpha1.ReasonSourceMissing: "the verifier's CA"} {
		policy.Status.Conditions = notReady(reason, "")
		w.saveStatus(policy)
		w.expect("status payments", 0, words)
	}
}

func TestStatusServesATenantWhoCannotReadTheKey(t *testing.T) {
	w := newWorld(t)
	w.issued(time.Hour)
	w.expect("status billing --as stranger", 1, "forbidden")
	w.grantCredentials("tenant")
	testcluster.Eventually(t, func() error {
		if code, output := w.run("status billing --as tenant"); code != 0 {
			return errors.New(output)
		}
		return nil
	})
	w.expect("status billing --as tenant", 0, "billing is ready", "IssuerKey NS/corp is not yours to read")
}
