//go:build e2e

// Package e2e installs the operator on a node that runs pods. Run it with `make e2e`.
package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
)

const root = "../.."

var (
	kubectl  = command.New("kubectl")
	inShop   = kubectl.With("--namespace", "shop")
	inSystem = kubectl.With("--namespace", "sdjwt-system")
	helm     = command.New("helm", "--namespace", "sdjwt-system")
	ctr      = command.New("ctr", "--namespace", "k8s.io")
	sdjwt    = command.New(root + "/bin/sdjwt")
)

const (
	// patience is no measure of speed.
	patience = 2 * time.Minute
	timeout  = "--timeout=2m"
)

func TestMain(m *testing.M) {
	// The tests delete namespaces and CRDs, so they must never meet another cluster.
	if os.Getenv("KUBECONFIG") != "/run/e2e/kubeconfig" {
		fmt.Fprintln(os.Stderr, "These tests need a node of their own. Run `make e2e` as root.")
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, check func() error) {
	t.Helper()
	within(t, patience, check)
}

func within(t *testing.T, limit time.Duration, check func() error) {
	t.Helper()
	deadline := time.Now().Add(limit)
	for err := check(); err != nil; err = check() {
		if time.Now().After(deadline) {
			t.Fatal(err)
		}
		time.Sleep(300 * time.Millisecond)
	}
}

// prints returns a check that the command's output contains a text.
func prints(want string, c command.Command) func() error {
	return func() error {
		got, err := c.Try()
		if err == nil && !strings.Contains(got, want) {
			err = fmt.Errorf("got %q, want %q in it", got, want)
		}
		return err
	}
}

// field reads from an object in the namespace shop.
func field(object, path string) command.Command {
	return inShop.With("get", object, "-o", "jsonpath={"+path+"}")
}

// ownCluster empties the cluster after the test or, if it failed, says what is there.
func ownCluster(t *testing.T) {
	t.Cleanup(func() {
		if t.Failed() {
			describe(t)
			return
		}
		kubectl.Run(t, "delete", "mutatingwebhookconfigurations,validatingwebhookconfigurations,clusterrolebindings,clusterroles", "-l", "app.kubernetes.io/name=sdjwt-operator")
		kubectl.Run(t, "delete", "deployments,jobs,pods", "--all", "--all-namespaces", "--grace-period=1")
		kubectl.Run(t, "delete", "-k", root+"/config/crd", timeout)
		kubectl.Run(t, "delete", "namespace", "shop", "guarded", "sdjwt-system", "--ignore-not-found", timeout)
	})
}

func describe(t *testing.T) {
	for _, c := range []command.Command{
		kubectl.With("get", "pods", "-A", "-o", "wide"),
		kubectl.With("get", "sdjwt", "-A", "-o", "wide"),
		kubectl.With("events", "-A", "--types=Warning"),
		inSystem.With("logs", "-l", "app.kubernetes.io/name=sdjwt-operator", "--prefix", "--tail=30"),
		inShop.With("logs", "-l", "app", "--all-containers", "--prefix", "--ignore-errors", "--tail=10"),
		inShop.With("logs", "billing", "-c", "sdjwt", "--tail=10"),
	} {
		if output, err := c.Try(); err == nil {
			t.Log("\n" + output)
		}
	}
}
