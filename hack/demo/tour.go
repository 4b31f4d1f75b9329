package main

import (
	"bytes"
	"context"
	"encoding/base64"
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

// A tour is the demo's steps. After the first error they do nothing.
type tour struct {
	ctx      context.Context
	dir, url string
	err      error
}

func (t *tour) run() error {
	t.say("Apply a key, a credential and a policy.")
	t.show("kubectl", "apply", "-f", filepath.Join("config", "samples"))
	t.output("kubectl", "wait", "--for=condition=Ready", "--timeout=2m", "-f", filepath.Join("config", "samples"))
	t.show("kubectl", "get", "sdcredential", "billing")

	t.say("Its Secret, as a pod would mount it. The workload holds every claim.")
	mount := t.mount("billing")
	t.show("sdjwt", "inspect", filepath.Join(mount, "credential"))

	t.say("The workload shows the payments service its team, and nothing else.")
	present := []string{"present", mount, "--disclose", "team", "--audience", "https://payments.example"}
	t.awaitVerifier(present)
	presentation := strings.TrimSpace(t.show("sdjwt", present...))

	t.say("The verifier's verdict has the team, and no roles, cost-center or sub.")
	if v := t.verify(presentation, ""); t.err == nil && (v.Claims["team"] != "shop" || v.Claims["roles"] != nil) {
		t.err = errors.New("the verdict shows the wrong claims")
	}
	t.say("The same presentation a second time is refused.")
	t.verify(presentation, sdjwt.Replayed)
	t.say(`So is one in which "shop" was changed to "bank".`)
	t.verify(tamper(strings.TrimSpace(t.output("sdjwt", present...))), sdjwt.BadDisclosure)
	return t.err
}

func (t *tour) say(text string) {
	if t.err == nil {
		fmt.Printf("\n# %s\n", text)
	}
}

func (t *tour) show(program string, args ...string) string {
	if t.err == nil {
		fmt.Println("$", program, strings.Join(args, " "))
	}
	out := t.output(program, args...)
	fmt.Print(out)
	return out
}

func (t *tour) output(program string, args ...string) string {
	if t.err != nil {
		return ""
	}
	path := filepath.Join(testcluster.Root(), "bin", program)
	if program == "kubectl" {
		path = filepath.Join(testcluster.Binaries(), program)
	}
	command := exec.CommandContext(t.ctx, path, args...)
	command.Dir, command.Stderr = testcluster.Root(), os.Stderr
	command.Env = append(os.Environ(), "KUBECONFIG="+localrun.Kubeconfig(t.dir), "KUBECACHEDIR="+filepath.Join(t.dir, "cache"))
	out, err := command.Output()
	if err != nil {
		t.err = fmt.Errorf("%s %s: %w", program, args[0], err)
	}
	return string(out)
}

// mount writes a Secret's entries to a folder, as the kubelet does.
func (t *tour) mount(name string) string {
	dir := filepath.Join(t.dir, name)
	var data map[string][]byte
	if text := t.output("kubectl", "get", "secret", name, "-o", "jsonpath={.data}"); t.err == nil {
		t.err = errors.Join(json.Unmarshal([]byte(text), &data), os.Mkdir(dir, 0o700))
	}
	for entry, content := range data {
		t.err = errors.Join(t.err, os.WriteFile(filepath.Join(dir, entry), content, 0o600))
	}
	return dir
}

type verdict struct {
	Reason sdjwt.Reason `json:"reason"`
	Claims sdjwt.Claims `json:"claims"`

	status int
	body   []byte
}

const route = "/v1/verify/default/payments"

func (t *tour) post(presentation string) (v verdict, err error) {
	request, err := http.NewRequestWithContext(t.ctx, http.MethodPost, t.url+route, strings.NewReader(`{"presentation":"`+presentation+`"}`))
	if err != nil {
		return v, err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return v, err
	}
	defer response.Body.Close()
	if v.body, err = io.ReadAll(response.Body); err != nil {
		return v, err
	}
	v.status = response.StatusCode
	return v, json.Unmarshal(v.body, &v)
}

// awaitVerifier gives it time to start, and to see what was applied.
func (t *tour) awaitVerifier(present []string) {
	for deadline := time.Now().Add(time.Minute); t.err == nil && time.Now().Before(deadline); time.Sleep(200 * time.Millisecond) {
		if v, _ := t.post(strings.TrimSpace(t.output("sdjwt", present...))); v.status == http.StatusOK {
			return
		}
	}
}

// verify shows a verdict, and fails the tour unless it has this reason.
func (t *tour) verify(presentation string, want sdjwt.Reason) (v verdict) {
	if t.err == nil {
		v, t.err = t.post(presentation)
	}
	var pretty bytes.Buffer
	if t.err == nil {
		t.err = json.Indent(&pretty, bytes.TrimSpace(v.body), "", "  ")
		fmt.Printf("POST %s\n%d %s\n", t.url+route, v.status, &pretty)
	}
	if t.err == nil && (v.Reason != want || want == "" && v.status != http.StatusOK) {
		t.err = errors.New("that is not the verdict that was expected")
	}
	return v
}

// tamper changes the team in a presentation's disclosures.
func tamper(presentation string) string {
	parts := strings.Split(presentation, "~")
	for i, part := range parts {
		if text, err := base64.RawURLEncoding.DecodeString(part); err == nil {
			parts[i] = base64.RawURLEncoding.EncodeToString(bytes.ReplaceAll(text, []byte(`"shop"`), []byte(`"bank"`)))
		}
	}
	return strings.Join(parts, "~")
}
