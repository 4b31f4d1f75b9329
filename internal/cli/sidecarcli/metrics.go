package sidecarcli

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
)

// metrics count a sidecar's calls. No label takes a value that a caller chooses.
type metrics struct {
	*prometheus.Registry
	calls, resends *prometheus.CounterVec
	durations      *prometheus.HistogramVec
}

func newMetrics(sidecar string) *metrics {
	own := prometheus.Labels{"sidecar": sidecar}
	m := &metrics{
		Registry: prometheus.NewRegistry(),
		calls: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sdjwt_sidecar_calls_total", Help: "Calls, by what became of them and by their answer's status.", ConstLabels: own,
		}, []string{"upstream", "verdict", "code"}),
		resends: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sdjwt_sidecar_resends_total", Help: "Further tries of calls that no application had seen.", ConstLabels: own,
		}, []string{"upstream"}),
		durations: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "sdjwt_sidecar_call_duration_seconds", Help: "Time until a call's answer began.", ConstLabels: own,
			Buckets: []float64{.001, .0025, .01, .025, .1, .25, 1, 2.5, 10},
		}, []string{"upstream"}),
	}
	m.MustRegister(m.calls, m.resends, m.durations, collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return m
}

func (m *metrics) observe(upstream string, call relay.Call) {
	m.calls.WithLabelValues(upstream, call.Verdict, strconv.Itoa(call.Status)).Inc()
	m.durations.WithLabelValues(upstream).Observe(call.Took.Seconds())
	m.resends.WithLabelValues(upstream).Add(float64(call.Resends))
}

func (m *metrics) gauge(name, help string, value func() float64) {
	m.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, value))
}
