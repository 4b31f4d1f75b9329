package local

import "github.com/prometheus/client_golang/prometheus"

var (
	labels    = []string{"namespace", "policy"}
	age       = prometheus.NewDesc("sdjwt_bundle_age_seconds", "How long ago a verifier last knew this guard's bundle to be current.", labels, nil)
	remaining = prometheus.NewDesc("sdjwt_bundle_remaining_seconds", "How much longer this guard judges by its bundle if it hears nothing more.", labels, nil)
)

// Describe implements [prometheus.Collector].
func (j *Judge) Describe(out chan<- *prometheus.Desc) {
	out <- age
	out <- remaining
}

// Collect implements [prometheus.Collector]. A guard with no bundle has no series.
func (j *Judge) Collect(out chan<- prometheus.Metric) {
	if held, now := j.held.Load(), j.Now(); held != nil && held.Policy != nil {
		name := held.Policy.Name
		out <- prometheus.MustNewConstMetric(age, prometheus.GaugeValue, held.Age(now).Seconds(), name.Namespace, name.Name)
		out <- prometheus.MustNewConstMetric(remaining, prometheus.GaugeValue, max(held.Left(now), 0).Seconds(), name.Namespace, name.Name)
	}
}
