package webhook

import (
	"context"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Metrics count verdicts. Their labels hold only the names of policies that exist.
type Metrics struct {
	verdicts  *prometheus.CounterVec
	audited   *prometheus.CounterVec
	durations *prometheus.HistogramVec
	shed      prometheus.Counter
}

// NewMetrics registers the metrics.
func NewMetrics(registry prometheus.Registerer) *Metrics {
	m := &Metrics{
		verdicts: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sdjwt_verdicts_total", Help: "Verdicts, by reason; Valid for a pass.",
		}, []string{"namespace", "policy", "door", "reason"}),
		audited: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sdjwt_audited_refusals_total", Help: "Refusals that were let through, because the policy's mode is Audit.",
		}, []string{"namespace", "policy", "door", "reason"}),
		durations: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "sdjwt_verdict_duration_seconds", Help: "Time to judge a presentation.",
			Buckets: []float64{.0001, .00025, .0005, .001, .0025, .01, .05, .25, 1, 5},
		}, []string{"namespace", "policy", "door"}),
		shed: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "sdjwt_requests_shed_total", Help: "Requests that got 503, unjudged, because of overload.",
		}),
	}
	registry.MustRegister(m.verdicts, m.audited, m.durations, m.shed)
	return m
}

// Forget drops the series of a policy that was deleted.
func (m *Metrics) Forget(name types.NamespacedName) {
	labels := prometheus.Labels{"namespace": name.Namespace, "policy": name.Name}
	m.verdicts.DeletePartialMatch(labels)
	m.audited.DeletePartialMatch(labels)
	m.durations.DeletePartialMatch(labels)
}

type verdict struct {
	policy   types.NamespacedName
	endpoint endpoint
	refusal  *sdjwt.Error // nil for a pass
	audited  bool         // refused, and let through
	took     time.Duration
}

func (v verdict) reason() string {
	if v.refusal == nil {
		return "Valid"
	}
	return string(v.refusal.Reason)
}

func (h *Handler) record(ctx context.Context, v verdict) {
	h.Metrics.verdicts.WithLabelValues(v.policy.Namespace, v.policy.Name, string(v.endpoint), v.reason()).Inc()
	h.Metrics.durations.WithLabelValues(v.policy.Namespace, v.policy.Name, string(v.endpoint)).Observe(v.took.Seconds())
	if v.audited {
		h.Metrics.audited.WithLabelValues(v.policy.Namespace, v.policy.Name, string(v.endpoint), v.reason()).Inc()
	}
	h.log(ctx, v)
}

// log adds the message where the fix is on the verifier's side. The others are for
// the holder, and may speak of its token.
func (h *Handler) log(ctx context.Context, v verdict) {
	line := slog.NewRecord(time.Now(), slog.LevelInfo, "verdict", 0) // 0 spares a walk of the stack
	line.AddAttrs(slog.String("namespace", v.policy.Namespace), slog.String("policy", v.policy.Name),
		slog.String("door", string(v.endpoint)), slog.String("reason", v.reason()))
	if v.audited {
		line.AddAttrs(slog.String("mode", string(v1alpha1.ModeAudit)), slog.Bool("allowed", true))
	}
	switch sdjwt.Reason(v.reason()) {
	case sdjwt.Unavailable, sdjwt.StatusUnknown, sdjwt.PolicyInvalid:
		line.AddAttrs(slog.String("message", v.refusal.Message))
	}
	_ = h.Log.Handler().Handle(ctx, line) // a verdict stands without its line
}
