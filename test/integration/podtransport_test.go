package integration

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/podtest"
	presenting "github.com/sdjwt-operator/sdjwt-operator/pkg/workload"
)

func TestATransportStartsBeforeItsSecretAndFetchesAnewAfterARefusal(t *testing.T) {
	w := newWorld(t, withPods)
	var first atomic.Pointer[string]
	service := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		token, _, _ := strings.Cut(r.Header.Get("Authorization"), "~")
		if first.CompareAndSwap(nil, &token); *first.Load() == token {
			out.Header().Set("WWW-Authenticate", `Bearer error="invalid_token", error_description="Revoked"`)
			out.WriteHeader(http.StatusUnauthorized)
		}
	}))
	defer service.Close()

	p, folder := w.addPod("one", "billing"), filepath.Join(t.TempDir(), "billing")
	w.check(podtest.Project(folder, new(corev1.Secret), p.token))
	transport, err := presenting.NewTransport(presenting.Options{
		Dir: folder, URL: service.URL, Audience: "payments", Now: w.now, Log: slog.New(slog.DiscardHandler),
	})
	w.check(err)
	w.addKey("holders: Pods")
	w.offer("billing", "")
	w.check(podtest.Project(folder, w.secret("billing"), p.token))
	w.until("a call passes with the second token", func() bool {
		response, err := (&http.Client{Transport: transport}).Get(service.URL)
		w.check(err)
		defer response.Body.Close()
		return response.StatusCode == http.StatusOK
	})
}
