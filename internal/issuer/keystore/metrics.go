package keystore

import (
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

var available = prometheus.NewDesc("sdjwt_key_store_available", "1 if a key store answers for every key in use, or else 0.", []string{"store"}, nil)

type metrics struct{ requests *prometheus.HistogramVec }

func newMetrics() metrics {
	return metrics{prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "sdjwt_key_store_request_duration_seconds", Help: "Requests to a key store.",
		Buckets: []float64{0.005, 0.025, 0.1, 0.5, 2.5},
	}, []string{"store", "operation", "result"})}
}

func (m metrics) observe(store, operation string, took time.Duration, err error) {
	result := "ok"
	if err != nil {
		result = "error"
	}
	m.requests.WithLabelValues(store, operation, result).Observe(took.Seconds())
}

// Describe implements [prometheus.Collector].
func (w *Watcher) Describe(out chan<- *prometheus.Desc) {
	out <- available
	w.metrics.requests.Describe(out)
}

// Collect implements [prometheus.Collector]. A store that no key uses has no series.
func (w *Watcher) Collect(out chan<- prometheus.Metric) {
	for store, failing := range w.failing() {
		value := 1.0
		if failing {
			value = 0
		}
		out <- prometheus.MustNewConstMetric(available, prometheus.GaugeValue, value, store)
	}
	w.metrics.requests.Collect(out)
}

func (w *Watcher) failing() map[string]bool {
	w.watching.Lock()
	defer w.watching.Unlock()
	stores := map[string]bool{}
	for _, watches := range w.watches {
		for _, one := range watches {
			stores[one.query.Store] = stores[one.query.Store] || errors.Is(one.last().Err, ErrUnavailable)
		}
	}
	return stores
}
