package webhook

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/replay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
)

// A fixture has the issuer shop/corp, and the policies shop/p and shop/login.
type fixture struct {
	*Handler
	corp       *testissuer.Issuer
	credential *testissuer.Credential
	registry   *prometheus.Registry
	clock      *testissuer.Clock
	log        *strings.Builder
}

func newFixture(t testing.TB) *fixture {
	clock, cluster := testissuer.NewClock(), trust.NewCluster()
	corp := testissuer.New(t, "shop", "corp", clock.Now)
	corp.ISS = "did:web:sdjwt.example:shop:corp"
	cluster.SetKey(objects.Key(corp.Object()))
	cluster.SetList(objects.List(corp.List()))

	policies := policy.NewSet(policy.Environment{Cluster: cluster, Replay: replay.NewMemory(replay.DefaultCapacity, clock.Now), Now: clock.Now})
	p, login := corp.Policy("p"), corp.Policy("login")
	p.Spec.RequiredClaims, p.Spec.Headers = []string{"team"}, map[string]string{"X-Team": "team", "X-Absent": "absent"}
	p.Status.TokenHash = fmt.Sprintf("%x", sha256.Sum256([]byte("the-token")))
	login.Spec.KeyBinding.SingleUse, login.Spec.User = new(false), &v1alpha1.UserMapping{Name: "team"}
	policies.Put(objects.Policy(p))
	policies.Put(objects.Policy(login))

	registry, log := prometheus.NewRegistry(), new(strings.Builder)
	verdicts := verdict.NewRecorder(registry, slog.New(slog.NewJSONHandler(log, nil)))
	t.Cleanup(verdicts.Flush)
	stopped := make(chan struct{}) // so a bundle's stream ends after its first line
	close(stopped)
	return &fixture{New(Options{
		Policies: policies, Cluster: cluster, MaxInFlight: 2, Ready: func() bool { return true },
		PolicyOf: func(context.Context, string) (string, bool, error) { return "shop/p", true, nil },
		Age:      func() time.Duration { return 0 }, Stopping: stopped, Verdicts: verdicts, Registry: registry,
	}), corp, corp.Issue(testissuer.Claims()), registry, clock, log}
}

func (f *fixture) metrics() string {
	response := httptest.NewRecorder()
	promhttp.HandlerFor(f.registry, promhttp.HandlerOpts{}).ServeHTTP(response, newRequest("GET /", ""))
	return response.Body.String()
}

// newRequest takes a route like "POST /v1/admit", and headers like "Name: value".
func newRequest(route, body string, headers ...string) *http.Request {
	method, path, _ := strings.Cut(route, " ")
	request := httptest.NewRequest(method, path, strings.NewReader(body))
	request.Header.Set("Content-Type", "application/json")
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
	}
	return request
}

func (f *fixture) serve(request *http.Request) *httptest.ResponseRecorder {
	response := httptest.NewRecorder()
	f.ServeHTTP(response, request)
	return response
}

type object = map[string]any

func toJSON(value any) string {
	text, _ := json.Marshal(value)
	return string(text)
}

func tokenReviewOf(version, token string, audiences ...string) string {
	return toJSON(object{"apiVersion": "authentication.k8s.io/" + version, "kind": "TokenReview", "spec": object{"token": token, "audiences": audiences}})
}

func admissionReviewOf(kind, presentation string) string {
	return toJSON(object{"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": object{
		"uid": "1", "kind": object{"kind": kind}, "namespace": "shop", "operation": "CREATE",
		"object": object{"metadata": object{"annotations": object{v1alpha1.AnnotationPresentation: presentation}}},
	}})
}
