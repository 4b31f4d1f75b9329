// Package testcluster gives tests a real etcd and kube-apiserver on loopback, with
// the CRDs installed.
package testcluster

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	kruntime "k8s.io/apimachinery/pkg/runtime"
	clientgoscheme "k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

// A Cluster is a running control plane.
type Cluster struct {
	*envtest.Environment
	// Client is an administrator's, and has no cache.
	Client client.WithWatch
}

// Root returns the top folder of the repository.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..", "..")
}

// Binaries returns the folder of etcd, kube-apiserver and kubectl.
func Binaries() string {
	return cmp.Or(os.Getenv("KUBEBUILDER_ASSETS"), filepath.Join(Root(), "bin", "kube"))
}

var silence = sync.OnceFunc(func() { log.SetLogger(logr.Discard()) })

// Start brings a cluster up, after configure has had its say. The caller stops it.
func Start(configure ...func(*envtest.Environment)) (*Cluster, error) {
	silence()
	env := &envtest.Environment{
		BinaryAssetsDirectory:    Binaries(),
		CRDDirectoryPaths:        []string{filepath.Join(Root(), "config", "crd", "bases")},
		ErrorIfCRDPathMissing:    true,
		CRDInstallOptions:        envtest.CRDInstallOptions{MaxTime: time.Minute},
		UseExistingCluster:       new(false),
		ControlPlaneStartTimeout: 3 * time.Minute,
		ControlPlaneStopTimeout:  time.Minute,
	}
	for _, change := range configure {
		change(env)
	}
	config, err := env.Start()
	if err != nil {
		_ = env.Stop() // the first error says more
		return nil, fmt.Errorf("starting the control plane (has `make kube` run?): %w", err)
	}
	c, err := NewClient(config)
	return &Cluster{env, c}, err
}

var addingUser sync.Mutex

// AddUser is envtest's, and safe for parallel tests.
func (c *Cluster) AddUser(user envtest.User, base *rest.Config) (*envtest.AuthenticatedUser, error) {
	addingUser.Lock()
	defer addingUser.Unlock()
	return c.Environment.AddUser(user, base)
}

// NewClient returns a client without a cache that knows the kinds.
func NewClient(config *rest.Config) (client.WithWatch, error) {
	scheme := kruntime.NewScheme()
	builder := kruntime.NewSchemeBuilder(clientgoscheme.AddToScheme, v1alpha1.AddToScheme)
	if err := builder.AddToScheme(scheme); err != nil {
		return nil, err
	}
	return client.NewWithWatch(config, client.Options{Scheme: scheme})
}

// Run is a TestMain: it sets *cluster for the tests, and returns their exit code.
// The worker processes of a fuzz run get no cluster.
func Run(m *testing.M, cluster **Cluster, configure ...func(*envtest.Environment)) int {
	if slices.Contains(os.Args, "-test.fuzzworker") {
		return m.Run()
	}
	var err error
	if *cluster, err = Start(configure...); err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	defer func() { _ = (*cluster).Stop() }() // the tests have had their say
	return m.Run()
}

// Namespace creates a namespace with a new name.
func (c *Cluster) Namespace(t testing.TB) string {
	t.Helper()
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{GenerateName: "test-"}}
	if err := c.Client.Create(t.Context(), namespace); err != nil {
		t.Fatal(err)
	}
	return namespace.Name
}

// Eventually waits until check returns nil. Its patience is no measure of speed.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	deadline := time.Now().Add(90 * time.Second)
	for err := check(); err != nil; err = check() {
		if time.Now().After(deadline) {
			t.Fatal(err)
		}
		time.Sleep(25 * time.Millisecond)
	}
}
