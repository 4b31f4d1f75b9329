package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/localrun"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A tour runs and prints the story's steps. After the first error they do nothing.
type tour struct {
	ctx      context.Context
	host     *host
	chapters int
	// toTry are further commands to suggest with KEEP=1.
	toTry string
	err   error
}

func (t *tour) chapter(title string) {
	t.chapters++
	t.say("\n%d. %s", t.chapters, title)
}

func (t *tour) say(format string, args ...any) {
	if t.err == nil {
		fmt.Printf(format+"\n", args...)
	}
}

// expect fails the tour unless what it is about to say is true.
func (t *tour) expect(holds bool, format string, args ...any) {
	if t.err == nil && !holds {
		t.err = fmt.Errorf(format, args...)
	}
}

// show prints a command, and runs it.
func (t *tour) show(program string, args ...string) string {
	t.say("   $ %s %s", program, strings.Join(args, " "))
	return t.run(program, args...)
}

// run runs kubectl in the checkout, or sdjwt beside the mounted Secrets.
func (t *tour) run(program string, args ...string) string {
	if t.err != nil {
		return ""
	}
	folder, dir := localrun.Programs(), t.host.Dir
	if program == "kubectl" {
		folder, dir = testcluster.Binaries(), testcluster.Root()
	}
	var stderr strings.Builder
	command := exec.CommandContext(t.ctx, filepath.Join(folder, program), args...)
	command.Dir, command.Stderr = dir, &stderr
	command.Env = append(os.Environ(), "KUBECONFIG="+localrun.Kubeconfig(t.host.Dir), "KUBECACHEDIR="+filepath.Join(t.host.Dir, "cache"))
	out, err := command.Output()
	if err != nil {
		t.err = fmt.Errorf("%s %s: %w\n%s", program, args[0], err, &stderr)
	}
	return strings.TrimSpace(string(out))
}

// mount writes a Secret's entries to a folder of its name, as the kubelet does for a pod.
func (t *tour) mount(name string) (data map[string][]byte) {
	dir := filepath.Join(t.host.Dir, name)
	t.run("kubectl", "wait", "--for=create", "--timeout=2m", "secret/"+name)
	if text := t.run("kubectl", "get", "secret", name, "-o", "jsonpath={.data}"); t.err == nil {
		t.err = errors.Join(json.Unmarshal([]byte(text), &data), os.Mkdir(dir, 0o700))
	}
	for entry, content := range data {
		t.err = errors.Join(t.err, os.WriteFile(filepath.Join(dir, entry), content, 0o600))
	}
	return data
}

// await repeats a step until it holds, since the verifier learns of a change a moment later.
func (t *tour) await(what string, holds func() bool) {
	for deadline := time.Now().Add(time.Minute); t.err == nil && !holds(); time.Sleep(100 * time.Millisecond) {
		t.expect(t.ctx.Err() == nil && time.Now().Before(deadline), "waited in vain for %s", what)
	}
}

// request returns the status 0, and the error as the body, if no answer came.
func (t *tour) request(method, url, body string) (status int, answer string) {
	request, err := http.NewRequestWithContext(t.ctx, method, url, strings.NewReader(body))
	if err != nil {
		return 0, err.Error()
	}
	request.Header.Set("Content-Type", "application/dc+sd-jwt")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return 0, err.Error()
	}
	return response.StatusCode, strings.TrimSpace(string(text))
}

type verdict struct {
	Valid   bool
	Reason  sdjwt.Reason
	Message string
	Claims  sdjwt.Claims
}

// verify asks the verifier what the policy payments makes of a presentation.
func (t *tour) verify(presentation string) verdict { return t.verifyBy("payments", presentation) }

func (t *tour) verifyBy(policy, presentation string) (v verdict) {
	_, answer := t.request(http.MethodPost, t.host.VerifierURL+"/v1/verify/default/"+policy, presentation)
	if json.Unmarshal([]byte(answer), &v) != nil {
		v.Message = answer
	}
	return v
}
