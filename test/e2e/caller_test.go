//go:build e2e

package e2e

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
)

// call has the workload's container fetch a URL, and prints the body and the status.
func call(url string) command.Command { return callFrom("billing", url) }

func callFrom(pod, url string) command.Command {
	return inShop.With("exec", pod, "-c", "app", "--", "curl", "--silent", "--show-error", "--max-time", "10", "--write-out", " %{http_code}", url)
}

const sidecar = "http://127.0.0.1:8099/"

// A caller makes steady calls from the workload's container.
type caller struct {
	process *exec.Cmd
	input   io.Closer
	log     string
}

func startCaller(t *testing.T) caller {
	t.Helper()
	return startCallerIn(t, "billing")
}

func startCallerIn(t *testing.T, pod string) caller {
	t.Helper()
	script, err := os.ReadFile("testdata/caller.sh")
	must(t, err)
	log, err := os.Create(filepath.Join(t.TempDir(), "calls"))
	must(t, err)
	defer log.Close()

	process := exec.CommandContext(t.Context(), "kubectl", "exec", "-i", "-n", "shop", pod, "-c", "app", "--", "bash", "-c", string(script))
	process.Stdout, process.Stderr = log, log
	input, err := process.StdinPipe()
	must(t, err)
	must(t, process.Start())
	return caller{process, input, log.Name()}
}

// awaitCurrentToken waits until a call has passed with the token that the Secret holds now.
func (c caller) awaitCurrentToken(t *testing.T) {
	t.Helper()
	eventually(t, func() error {
		expiry, err := time.Parse(time.RFC3339, field("sdcredential/billing", ".status.expiresAt").Run(t))
		must(t, err)
		return prints(fmt.Sprintf("exp=%d 200", expiry.Unix()), command.New("tail", "-n", "3", c.log))()
	})
}

// stop fails the test if any call has failed.
func (c caller) stop(t *testing.T) {
	t.Helper()
	must(t, c.input.Close())
	must(t, c.process.Wait())
	log, err := os.ReadFile(c.log)
	must(t, err)
	calls, tokens := 0, map[string]bool{}
	for line := range strings.Lines(string(log)) {
		calls++
		if words := strings.Fields(line); len(words) == 4 && words[1] == "team=shop" && words[3] == "200" {
			tokens[words[2]] = true
		} else {
			t.Errorf("call %d: %s", calls, line)
		}
	}
	t.Logf("%d calls with %d tokens", calls, len(tokens))
}
