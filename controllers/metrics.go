package controllers

import (
	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
)

func newCounters() (issued, failures, contested *prometheus.CounterVec) {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	return counter("sdjwt_credentials_issued_total", "Issuances, renewals included.", "namespace"),
		counter("sdjwt_credential_renewal_failures_total", "Times that an issued credential could not be renewed.", "namespace", "reason"),
		counter("sdjwt_contested_writes_total", "Writes that were slowed, since something else keeps changing the object.", "kind")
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
	for name, k := range g.keys.all {
		if k.elsewhere {
			emit(keyElsewhere, name, 1)
		}
		if k.state == nil {
			continue
		}
		ungranted, _ := g.ledger.Ungranted(name)
		emit(keyElsewhere, name, 0)
		emit(keyUngranted, name, float64(ungranted))
		emit(keyRotatable, name, oneUnless(k.state.RotationObstacle))
		emit(keyReady, name, oneUnless(k.state.Obstacle))
		if k.state.Signer != nil {
			emit(keyAge, name, now.Sub(k.state.ActiveAt).Seconds())
		}
	}
	for _, list := range g.ledger.Usage() {
		emit(listAge, list.Name, now.Sub(list.SignedAt).Seconds())
		emit(listUsed, list.Name, list.Used)
	}
	for name, c := range g.remembered.all {
		if c.expiresAt != nil {
			emit(credentialExpiry, name, c.expiresAt.Sub(now).Seconds())
		}
	}
}

func oneUnless(o *issuer.Fault) float64 {
	if o != nil {
		return 0
	}
	return 1
}
