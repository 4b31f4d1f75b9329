//go:build bench

// Package check measures sdjwt check, as a process of its own.
package check

import (
	"bytes"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/localrun"
)

const servicesEach = 5

// manifests has a policy for every five credentials, and a key for every hundred.
func manifests(credentials int) *bytes.Buffer {
	out, policies := new(bytes.Buffer), credentials/5
	add := func(kind, name string, i int, spec string) {
		fmt.Fprintf(out, "---\napiVersion: sdjwt.dev/v1alpha1\nkind: %s\nmetadata: {name: %s%d, namespace: team%d}\nspec:\n%s", kind, name, i, i/20, spec)
	}
	for i := range credentials / 100 {
		add("IssuerKey", "key", i*20, "  grants: [{namespaceSelector: {}, rule: \"claims.team != 'admin'\"}]\n")
	}
	key := func(policy int) string {
		return fmt.Sprintf("issuerKeyRef: {name: key%d, namespace: team%d}", policy/20*20, policy/20)
	}
	for i := range policies {
		add("PresentationPolicy", "service", i, fmt.Sprintf("  issuers: [{%s}]\n  audience: https://service%[2]d.team%[3]d.svc\n  secretName: service%[2]d\n  serviceNames: [service%[2]d]\n"+
			"  headers: {X-Team: team}\n  rule: claims.team != '' && (request.method == 'GET' || 'refund' in claims.roles)\n", key(i), i, i/20))
	}
	for i := range credentials {
		spec := fmt.Sprintf("  %s\n  type: workload\n  serviceAccountName: caller\n  claims: {team: t%d, roles: [read, refund], region: eu}\n  services:\n", key(i/5), i)
		for j := range servicesEach {
			service := i/100*20 + (i+j)%20
			spec += fmt.Sprintf("  - {url: \"https://service%d.team%d.svc:8080\", port: %d, disclose: [team, roles, region]}\n", service, service/20, 9001+j)
		}
		add("SDCredential", "caller", i, spec)
	}
	return out
}

func TestCheck(t *testing.T) {
	fmt.Print("| Credentials | Calls | Time | CPU | Peak memory |\n| --- | --- | --- | --- | --- |\n")
	for _, credentials := range []int{1_000, 10_000} {
		command := exec.Command(filepath.Join(localrun.Programs(), "sdjwt"), "check")
		command.Stdin = manifests(credentials)
		started := time.Now()
		output, err := command.CombinedOutput()
		took, state := time.Since(started), command.ProcessState
		if valid := strings.Count(string(output), " Valid\n"); err != nil || valid != credentials*servicesEach {
			t.Fatalf("%d calls are valid: %v\n%.2000s", valid, err, output)
		}
		fmt.Printf("| %d | %d | %.1f s | %.1f s | %d MiB |\n", credentials, credentials*servicesEach,
			took.Seconds(), (state.UserTime() + state.SystemTime()).Seconds(), state.SysUsage().(*syscall.Rusage).Maxrss>>10)
	}
}
