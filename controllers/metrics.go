package controllers

import (
	"github.com/prometheus/client_golang/prometheus"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
)

func newCounters() (issued, failures *prometheus.CounterVec) {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	return counter("sdjwt_credentials_issued_total", "Issuances, renewals included.", "namespace"),
		counter("sdjwt_credential_renewal_failures_total", "Times that an issued credential could not be renewed.", "namespace", "reason")
}

func newContested() *prometheus.CounterVec {
	return prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "sdjwt_contested_writes_total", Help: "Writes that were slowed, since something else keeps changing the object.",
	}, []string{"kind"})
}

func objectGauge(name, help string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, []string{"namespace", "name"}, nil)
}

var (
	credentialExpiry = objectGauge("sdjwt_credential_expiry_seconds", "Time until an active credential expires; negative once it has.")
	keyAge           = objectGauge("sdjwt_issuer_key_age_seconds", "Time for which the active key has signed.")
	keyReady         = objectGauge("sdjwt_issuer_key_ready", "1 if the IssuerKey can sign, or else 0.")
	keyRotatable     = objectGauge("sdjwt_issuer_key_rotatable", "1 if nothing stands in the way of the IssuerKey's rotation, or else 0.")
	keyUngranted     = objectGauge("sdjwt_issuer_key_ungranted_tokens", "Tokens that are suspended for want of a grant, and will be revoked.")
	keyElsewhere     = objectGauge("sdjwt_issuer_key_managed_elsewhere", "1 if this install stands back from the IssuerKey, since another manages it.")
	listAge          = objectGauge("sdjwt_status_list_age_seconds", "Time since a status list was signed.")
	listUsed         = objectGauge("sdjwt_status_list_used_ratio", "Share of a status list's capacity that tokens hold.")
)

// gauges are computed at each scrape, by the leader alone.
type gauges struct {
	*operator
	elected <-chan struct{}
}

func (g *gauges) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{credentialExpiry, keyAge, keyReady, keyRotatable, keyUngranted, keyElsewhere, listAge, listUsed} {
		out <- desc
	}
}

func (g *gauges) Collect(out chan<- prometheus.Metric) {
	select {
	case <-g.elected:
	default:
		return
	}
	now := g.Now()
	emit := func(desc *prometheus.Desc, name types.NamespacedName, value float64) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, name.Namespace, name.Name)
	}
	elsewhere := map[types.NamespacedName]float64{}
	g.issuers.each(func(name types.NamespacedName, i *keyState) {
		elsewhere[name] = 0
		ungranted, _ := g.ledger.Ungranted(name)
		emit(keyUngranted, name, float64(ungranted))
		emit(keyRotatable, name, oneUnless(i.rotationObstacle))
		if emit(keyReady, name, oneUnless(i.obstacle)); i.signer != nil {
			emit(keyAge, name, now.Sub(i.activeAt).Seconds())
		}
	})
	for name := range g.standingBack.Range {
		elsewhere[name.(types.NamespacedName)] = 1
	}
	for name, value := range elsewhere {
		emit(keyElsewhere, name, value)
	}
	for _, list := range g.ledger.Usage() {
		emit(listAge, list.Name, now.Sub(list.SignedAt).Seconds())
		emit(listUsed, list.Name, list.Used)
	}
	for name, expiry := range g.expiries.Range {
		emit(credentialExpiry, name.(types.NamespacedName), expiry.(*metav1.Time).Sub(now).Seconds())
	}
}

// noteExpiry follows the cache, which a scrape would otherwise have to copy. credential is nil
// if it is gone.
func (o *operator) noteExpiry(name types.NamespacedName, credential *v1alpha1.SDCredential) {
	if credential == nil || credential.Status.ExpiresAt == nil || credential.Spec.State != v1alpha1.StateActive || credential.DeletionTimestamp != nil {
		o.expiries.Delete(name)
	} else {
		o.expiries.Store(name, credential.Status.ExpiresAt)
	}
}

func oneUnless(o *issuer.Fault) float64 {
	if o != nil {
		return 0
	}
	return 1
}
