package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/podtest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
	presenting "github.com/sdjwt-operator/sdjwt-operator/pkg/workload"
)

// The issuance URL is the standby's own address, so every request reaches that replica.
func TestAPodThatReachesTheStandbyOrMeetsAChangeOfLeaderGetsItsCredential(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} { // only the first releases the Lease
		t.Run(signal.String(), func(t *testing.T) { fetchThroughAChangeOfLeader(t, signal) })
	}
}

func fetchThroughAChangeOfLeader(t *testing.T, signal syscall.Signal) {
	operator, cli := programs.Current(t, "sdjwt-operator"), command.New(programs.Current(t, "sdjwt"))
	w, dir := newWorld(t), t.TempDir()
	w.stop()
	first, second := testserver.FreeAddress(t), testserver.FreeAddress(t)
	w.issuance = "https://" + second
	w.check(os.WriteFile(filepath.Join(dir, "kubeconfig"), cluster.KubeConfig, 0o600))
	replica := func(address string) *exec.Cmd {
		process := exec.Command(operator, "controller", "--kubeconfig", filepath.Join(dir, "kubeconfig"), "--health-probe-bind-address=0",
			"--namespaces", w.home, "--public-url", w.url, "--leader-elect", "--leader-election-namespace", w.home,
			"--issuance-listen", address, "--issuance-url", w.issuance)
		testserver.Start(t, address, process)
		return process
	}
	leader := replica(first)
	w.addKey("holders: Pods")
	w.offer("billing", "podClaims: [name]")
	replica(second)

	p, folder := w.addPod("billing-0", "billing"), filepath.Join(dir, "billing")
	w.check(podtest.Project(folder, w.secret("billing"), p.token))
	transport, err := presenting.NewTransport(presenting.Options{Dir: folder, URL: "https://payments.example", Audience: "payments", Disclose: []string{"pod"}})
	w.check(err)
	present := func() string {
		return strings.TrimSpace(cli.Run(t, "present", folder, "--audience=payments", "--disclose=team"))
	}
	presentations := []string{must(transport.Present()), present(), w.fetch("billing", p)}
	if pod := claimsOf(presentations[0])["pod"]; pod.(sdjwt.Claims)["name"] != "billing-0" {
		t.Errorf("the claim pod is %v", pod)
	}

	w.check(leader.Process.Signal(signal))
	presentations = append(presentations, present(), present())
	keys := map[string]bool{}
	for _, presentation := range presentations {
		keys[claimsOf(presentation)["cnf"].(sdjwt.Claims)["jwk"].(sdjwt.Claims)["x"].(string)] = true
	}
	if len(keys) != len(presentations) {
		t.Errorf("%d fetches have %d keys", len(presentations), len(keys))
	}

	w.check(podtest.Project(folder, w.secret("billing"), w.addPod("stranger", "other").token))
	w.check(cli.Refused("runs as the service account other", "present", folder, "--audience=payments"))
}
