package kubecache_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	utilnet "k8s.io/apimachinery/pkg/util/net"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/sdjwt-operator/sdjwt-operator/internal/kubecache"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A follower is a cache whose way to the cluster can be cut.
type follower struct {
	*testing.T
	*kubecache.Cache
	cut     atomic.Bool
	cuts    atomic.Int32
	refused atomic.Int32 // dials while it was cut
	lists   atomic.Int32
	goBack  atomic.Bool // the next beat is told of the revision 1
	next    http.RoundTripper
}

func (f *follower) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := f.next.RoundTrip(r)
	switch {
	case err != nil:
	case r.URL.Path == "/api/v1/configmaps" && !r.URL.Query().Has("watch"):
		f.lists.Add(1)
	case strings.HasSuffix(r.URL.Path, "/issuerkeys") && f.goBack.Swap(false):
		response.Body.Close()
		response.Body = io.NopCloser(strings.NewReader(`{"apiVersion":"sdjwt.dev/v1alpha1","kind":"IssuerKeyList","metadata":{"resourceVersion":"1"}}`))
	}
	return response, err
}

// A cuttable connection loses all packets from the next cut on, as through a firewall that has forgotten it.
type cuttable struct {
	net.Conn
	lost func() bool
}

func (c cuttable) Read(p []byte) (int, error) {
	for {
		if n, err := c.Conn.Read(p); !c.lost() || errors.Is(err, net.ErrClosed) || errors.Is(err, io.EOF) {
			return n, err
		}
	}
}

func follow(t *testing.T, cluster *testcluster.Cluster) *follower {
	f, config := &follower{T: t}, rest.CopyConfig(cluster.Config)
	config.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		before := f.cuts.Load()
		if f.cut.Load() {
			f.refused.Add(1)
			return nil, errors.New("no route to host")
		}
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		return cuttable{conn, func() bool { return f.cuts.Load() != before }}, err
	}
	config.Wrap(func(next http.RoundTripper) http.RoundTripper { f.next = next; return f })
	var err error
	f.Cache, err = kubecache.New(config, cache.Options{Scheme: cluster.Client.Scheme(), Mapper: cluster.Client.RESTMapper()})
	must(t, err)
	transport := f.next
	for wrapper, ok := transport.(utilnet.RoundTripperWrapper); ok; wrapper, ok = transport.(utilnet.RoundTripperWrapper) {
		transport = wrapper.WrappedRoundTripper()
	}
	if pings := transport.(*http.Transport).HTTP2; pings == nil || pings.SendPingTimeout+pings.PingTimeout > 6*time.Second {
		t.Errorf("a silent connection is kept for long: %+v", pings)
	}
	_, err = f.GetInformer(t.Context(), &corev1.ConfigMap{})
	must(t, err)
	if !f.CurrentAt().IsZero() {
		t.Error("it is current before it has read anything")
	}
	go func() { _ = f.Start(t.Context()) }() // it fails only if it is started twice
	return f
}

func note(text string) *corev1.ConfigMap {
	return &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: "note"}, Data: map[string]string{"text": text}}
}

// expect waits until the cache says that it is current, and then takes it at its word.
func (f *follower) expect(text string) {
	f.Helper()
	since := time.Now().Add(time.Second) // an event takes its time on an open watch
	testcluster.Eventually(f, func() error {
		if !f.CurrentAt().After(since) {
			return errors.New("the cache is not current")
		}
		return nil
	})
	var got corev1.ConfigMap
	if must(f, f.Get(f.Context(), client.ObjectKeyFromObject(note("")), &got)); got.Data["text"] != text {
		f.Fatalf("the cache says that it is current, and holds %q in place of %q", got.Data["text"], text)
	}
}

func (f *follower) cutOff() {
	f.cut.Store(true)
	f.cuts.Add(1)
}

// awaitDials waits until the cache has given its connection up, and has tried n new ones.
func (f *follower) awaitDials(n int32) {
	testcluster.Eventually(f, func() error {
		if dials := f.refused.Load(); dials < n {
			return fmt.Errorf("%d dials, want %d", dials, n)
		}
		return nil
	})
}

func TestTheCacheThroughAnOutageAndARestore(t *testing.T) {
	data, backup := t.TempDir(), t.TempDir()
	cluster, err := testcluster.Start(func(env *envtest.Environment) {
		env.ControlPlane.Etcd = &envtest.Etcd{DataDir: data}
		env.ControlPlane.GetAPIServer().CertDir = t.TempDir() // so that it outlives a restart
		env.ControlPlane.GetAPIServer().Configure().Set("shutdown-watch-termination-grace-period", "1s")
	})
	must(t, err)
	t.Cleanup(func() { _ = cluster.Stop() })
	write := func(text string) { must(t, cluster.Client.Update(t.Context(), note(text))) }
	must(t, cluster.Client.Create(t.Context(), note("first")))
	f := follow(t, cluster)
	f.expect("first")

	// client-go alone would keep the silent connection for 45 s, and then back off for up to a minute.
	f.cutOff()
	cutAt := time.Now()
	write("missed")
	if f.awaitDials(6); f.CurrentAt().After(cutAt) {
		t.Error("it claims to be current while it is cut off")
	}
	f.cut.Store(false)
	f.expect("missed")

	plane := &cluster.ControlPlane
	whileDown := func(do func() error) {
		must(t, errors.Join(plane.APIServer.Stop(), plane.Etcd.Stop(), do(), plane.Etcd.Start(), plane.APIServer.Start()))
	}
	whileDown(func() error { return os.CopyFS(backup, os.DirFS(data)) })
	for i := range 20 {
		write(fmt.Sprint("lost ", i))
	}
	f.expect("lost 19")

	// By the time that the cache is back, etcd has used the same revisions for other changes.
	f.cutOff()
	whileDown(func() error { return errors.Join(os.RemoveAll(data), os.CopyFS(data, os.DirFS(backup))) })
	write("after the restore")
	for i := range 100 {
		other := note("")
		other.Name = fmt.Sprint("other-", i)
		must(t, cluster.Client.Create(t.Context(), other))
	}
	f.cut.Store(false)
	f.expect("after the restore")

	// A restore may also fall between two beats.
	f = follow(t, cluster)
	f.expect("after the restore")
	before := f.lists.Load()
	f.goBack.Store(true)
	testcluster.Eventually(t, func() error {
		if f.lists.Load() == before {
			return errors.New("the revision went back, and nothing was listed")
		}
		return nil
	})
	write("last")
	f.expect("last")
}
