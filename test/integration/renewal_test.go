package integration

import (
	"fmt"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestRenewalComesAtItsTimeAndTheOldTokenStaysGood(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	old := w.issue("billing", "duration: 30m")
	status := w.await("billing", v1alpha1.ReasonIssued).Status

	w.stepTo(status.RenewalTime.Add(-time.Second))
	w.stays("billing", 1, old)
	w.step(time.Second)
	fresh := w.awaitRevision("billing", 2)
	if fmt.Sprint(claimsOf(fresh)["cnf"]) == fmt.Sprint(claimsOf(old)["cnf"]) {
		t.Error("the holder key was kept")
	}
	w.stepTo(status.ExpiresAt.Add(-time.Second))
	w.expect(valid, old, fresh)
	w.step(time.Second)
	w.expect(sdjwt.Expired, old)
	w.expect(valid, fresh)
}

func TestRenewalsAreSpreadByAStableOffset(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	lead := func(name string) time.Duration {
		status := w.await(name, v1alpha1.ReasonIssued).Status
		return status.ExpiresAt.Sub(status.RenewalTime.Time)
	}
	leads := map[time.Duration]string{}
	for i := range 8 {
		name := fmt.Sprint("c", i)
		w.issue(name, "")
		leads[lead(name)] = name
	}
	if len(leads) < 6 {
		t.Errorf("eight credentials renew at only these leads: %v", leads)
	}
	w.start()
	w.step(time.Minute)
	for before, name := range leads {
		w.annotate(w.credentialRef(name), v1alpha1.AnnotationRenew, "1")
		w.awaitRevision(name, 2)
		if after := lead(name); after != before || after < 8*time.Hour || after > 8*time.Hour+48*time.Minute {
			t.Errorf("%s: led by %v, and then by %v", name, before, after)
		}
	}
}

func TestAFailingRenewalIsToldEarlyAndExpiresOnTheSecond(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	w.issue("billing", "duration: 30m")
	ring := w.secret("corp-signing-key")
	w.delete(ring)

	status := w.awaitCondition("billing", v1alpha1.ConditionRenewable, v1alpha1.ReasonIssuerNotReady, "KeyLost").Status
	w.awaitEvent("billing", v1alpha1.ReasonIssuerNotReady)
	w.stepTo(status.ExpiresAt.Add(-time.Second))
	w.nudge(w.credentialRef("billing"))
	w.await("billing", v1alpha1.ReasonIssued)
	w.step(time.Second)
	w.await("billing", v1alpha1.ReasonExpired, "KeyLost")
	w.awaitEvent("billing", v1alpha1.ReasonExpired)
	if failures := w.metric("sdjwt_credential_renewal_failures_total"); failures < 1 || w.metric("sdjwt_issuer_key_ready") != 0 || w.metric("sdjwt_credential_expiry_seconds") != 0 {
		t.Errorf("the metrics miss it: %v failures", failures)
	}

	w.restore(ring)
	w.expect(valid, w.awaitRevision("billing", 2))
	w.step(time.Minute)
	for name, want := range map[string]float64{"sdjwt_credential_expiry_seconds": 29 * 60, "sdjwt_issuer_key_age_seconds": 31 * 60, "sdjwt_credentials_issued_total": 2} {
		if got := w.metric(name); got != want {
			t.Errorf("%s is %v, want %v", name, got, want)
		}
	}
}

func TestARefusedWriteIsReportedAndRetried(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	w.issue("billing", "duration: 30m")
	w.api.refuse("secrets/billing")
	w.stepTo(w.await("billing", v1alpha1.ReasonIssued).Status.RenewalTime.Time)
	w.awaitCondition("billing", v1alpha1.ConditionRenewable, v1alpha1.ReasonWriteFailed, "writing Secret billing")
	w.await("billing", v1alpha1.ReasonIssued)
	w.api.inject(nil, nil)
	w.expect(valid, w.awaitRevision("billing", 2))
}

// metric returns the sum of a metric of the controller.
func (w *world) metric(name string) (sum float64) {
	w.Helper()
	for _, family := range must(w.registry.Gather()) {
		if family.GetName() == name {
			for _, m := range family.GetMetric() {
				sum += m.GetGauge().GetValue() + m.GetCounter().GetValue()
			}
			return sum
		}
	}
	w.Fatalf("there is no metric %s", name)
	return 0
}
