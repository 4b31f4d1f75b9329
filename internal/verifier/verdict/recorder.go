package verdict

import (
	"log/slog"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
)

// A Recorder logs and counts verdicts. It is safe for concurrent use.
type Recorder struct {
	verdicts, audited, anonymous, trials *prometheus.CounterVec
	durations                            *prometheus.HistogramVec
	log                                  *floodLog
}

// NewRecorder registers the metrics. A verdict waits for its line, so log should write
// to a logqueue.Writer.
func NewRecorder(registry prometheus.Registerer, log *slog.Logger) *Recorder {
	labels := []string{"namespace", "policy", "door"}
	counter := func(name, help string, more ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, slices.Concat(labels, more))
	}
	r := &Recorder{
		verdicts:  counter("sdjwt_verdicts_total", "Verdicts, by reason; Valid for a pass.", "reason"),
		audited:   counter("sdjwt_audited_refusals_total", "Refusals that were let through, because the policy's mode is Audit.", "reason"),
		anonymous: counter("sdjwt_missing_presentations_total", "Calls that came with no presentation. Their verdict is Malformed."),
		trials:    counter("sdjwt_trial_refusals_total", "Calls that passed, and that the policy's trialRule would refuse."),
		durations: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "sdjwt_verdict_duration_seconds", Help: "Time to judge a presentation.",
			Buckets: []float64{.0001, .00025, .0005, .001, .0025, .01, .05, .25, 1, 5},
		}, labels),
		log: &floodLog{handler: log.Handler()},
	}
	registry.MustRegister(r.verdicts, r.audited, r.anonymous, r.trials, r.durations)
	return r
}

// Record counts a verdict, and logs it unless it is one of a flood.
func (r *Recorder) Record(v Verdict) {
	door := string(v.Door)
	r.verdicts.WithLabelValues(v.Namespace, v.Policy, door, v.reason()).Inc()
	r.durations.WithLabelValues(v.Namespace, v.Policy, door).Observe(v.Took.Seconds())
	if v.Audited {
		r.audited.WithLabelValues(v.Namespace, v.Policy, door, v.reason()).Inc()
	}
	if v.NoPresentation {
		r.anonymous.WithLabelValues(v.Namespace, v.Policy, door).Inc()
	}
	if v.Trial != "" {
		r.trials.WithLabelValues(v.Namespace, v.Policy, door).Inc()
	}
	r.log.add(&v)
}

// Flush logs the sums that are not yet due. Call it before the process ends.
func (r *Recorder) Flush() { r.log.flush() }

// Forget drops the series of a policy that was deleted.
func (r *Recorder) Forget(namespace, policy string) {
	labels := prometheus.Labels{"namespace": namespace, "policy": policy}
	for _, series := range []*prometheus.MetricVec{r.verdicts.MetricVec, r.audited.MetricVec, r.anonymous.MetricVec, r.trials.MetricVec, r.durations.MetricVec} {
		series.DeletePartialMatch(labels)
	}
}
