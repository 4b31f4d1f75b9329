package operations

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"testing"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/kubecache"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// shortWatches ends each watch after two seconds. The API server checks rights only when
// one starts, which is otherwise every five to ten minutes.
type shortWatches struct{ next http.RoundTripper }

func (s shortWatches) RoundTrip(request *http.Request) (*http.Response, error) {
	if query := request.URL.Query(); query.Has("watch") {
		query.Set("timeoutSeconds", "2")
		request = request.Clone(request.Context())
		request.URL.RawQuery = query.Encode()
	}
	return s.next.RoundTrip(request)
}

func (s *site) background(run func(context.Context) error) {
	ended := make(chan error, 1)
	go func() { ended <- run(s.Context()) }()
	s.Cleanup(func() { must(s, <-ended) })
}

func TestRightsThatGoWhileTheVerifierRuns(t *testing.T) {
	s := newSite(t, testcluster.Root())
	s.grant("default")
	s.applySamples("default")
	s.run(current(t), "controller")
	user, err := s.AddUser(envtest.User{Name: "verifier"}, nil)
	must(t, err)
	config := rest.CopyConfig(user.Config())
	config.Wrap(func(next http.RoundTripper) http.RoundTripper { return shortWatches{next} })

	listener := testserver.Listen(t)
	server := &process{url: "http://" + listener.Addr().String()}
	s.background(func(ctx context.Context) error {
		return verifier.Run(ctx, config, verifier.Options{HTTP: listener, Namespaces: []string{"default"}})
	})
	objects, err := kubecache.New(config, cache.Options{Scheme: s.Client.Scheme(), DefaultNamespaces: map[string]cache.Config{"default": {}}})
	must(t, err)
	s.background(objects.Start)
	getKey := func() error {
		return objects.Get(t.Context(), client.ObjectKey{Namespace: "default", Name: "corp"}, new(v1alpha1.IssuerKey))
	}
	token := s.secret("default", "billing")
	testcluster.Eventually(t, server.gives(t, "default/payments", token, valid))
	testcluster.Eventually(t, getKey)

	s.kubectl.Run(t, "delete", "rolebindings", "--all")
	testcluster.Eventually(t, server.gives(t, "default/payments", token, sdjwt.Unavailable))
	testcluster.Eventually(t, func() error {
		if err := getKey(); !apierrors.IsForbidden(err) {
			must(t, err)
			return errors.New("the cache still answers")
		}
		return nil
	})
	var keys v1alpha1.IssuerKeyList
	if must(t, objects.List(t.Context(), &keys)); len(keys.Items) != 1 {
		t.Fatalf("the cache holds %d keys, want the one that it last saw", len(keys.Items))
	}

	// The first verdict after the rights are back must know of what happened meanwhile.
	s.patch("default", "sdcredential/billing", `{"spec": {"state": "Revoked"}}`)
	s.kubectl.Run(t, "wait", "sdcredential/billing", "--for=condition=Ready=false", "--timeout=90s")
	s.grant("default")
	testcluster.Eventually(t, func() error {
		err := server.gives(t, "default/payments", token, sdjwt.Revoked)()
		if err != nil && !strings.Contains(err.Error(), `"reason":"Unavailable"`) {
			t.Fatal(err)
		}
		return err
	})
	testcluster.Eventually(t, getKey)
}
