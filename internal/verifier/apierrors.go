package verifier

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/client-go/rest"
)

// countingErrors returns a way to the cluster that counts failed requests. Nothing else
// shows that a verifier judges by old data: a watch retries a lost connection in silence.
// If it is limited to some namespaces, a forbidden one has a metric of its own.
func countingErrors(cluster *rest.Config, registry prometheus.Registerer, limited bool) *rest.Config {
	failures := prometheus.NewCounter(prometheus.CounterOpts{
		Name: "sdjwt_verifier_api_errors_total", Help: "Requests to the API server that failed or were refused.",
	})
	registry.MustRegister(failures)
	cluster = rest.CopyConfig(cluster)
	cluster.Wrap(func(next http.RoundTripper) http.RoundTripper { return errorCounter{next, failures, limited} })
	return cluster
}

type errorCounter struct {
	next     http.RoundTripper
	failures prometheus.Counter
	limited  bool
}

func (c errorCounter) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := c.next.RoundTrip(request)
	if (err != nil || c.isFailure(response.StatusCode)) && request.Context().Err() == nil {
		c.failures.Inc()
	}
	return response, err
}

func (c errorCounter) isFailure(status int) bool {
	// Any caller can have a namespace looked up that does not exist.
	expected := status == http.StatusNotFound || status == http.StatusForbidden && c.limited
	return status >= http.StatusBadRequest && !expected
}

// WrappedRoundTripper lets client-go reach the transport below.
func (c errorCounter) WrappedRoundTripper() http.RoundTripper { return c.next }
