//go:build e2e

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/markdown"
)

const registry = "localhost:5000"

// The pages share a registry, to which the first pushes the image.
func TestTheManual(t *testing.T) {
	server := exec.CommandContext(t.Context(), root+"/bin/e2e/registry", "-port=5000")
	must(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() }) // it is killed when the test ends
	eventually(t, prints("", command.New("curl", "--fail", registry+"/v2/")))
	t.Setenv("REGISTRY", registry+"/team")

	_ = t.Run("getting started, then Helm's upgrade and uninstall", testHelm) &&
		t.Run("limited to namespaces", testLimited) &&
		t.Run("kustomize", testKustomize)
}

func testHelm(t *testing.T) {
	ownCluster(t)
	// The node can pull nothing, and the toolbox has an nginx too.
	ctr.Run(t, "images", "tag", "--force", "docker.io/library/toolbox:e2e", "docker.io/library/nginx:1.28")
	follow(t, "getting-started.md")
	follow(t, "install.md", "With Helm", "Upgrade", "Uninstall")
}

func testLimited(t *testing.T) {
	ownCluster(t)
	follow(t, "install.md", "Limited to namespaces")
	for _, namespace := range []string{"sdjwt-system", "shop"} {
		kubectl.Run(t, "create", "namespace", namespace)
		kubectl.Run(t, "create", "rolebinding", "owner", "--namespace", namespace, "--clusterrole=cluster-admin", "--user=owner")
	}
	t.Setenv("HELM_KUBEASUSER", "owner")
	must(t, helm.Refused(`User "owner" cannot list`, "list", "--all-namespaces"))
	follow(t, "install.md", "Install with Roles alone")

	applySamples(t)
	newHolder(t, t.TempDir(), "billing").awaitVerdict(t, valid)
	if logs := inSystem.Run(t, "logs", "-l", "app.kubernetes.io/name=sdjwt-operator", "--tail=-1"); strings.Contains(logs, "forbidden") {
		t.Errorf("a process asks for more than its Roles give:\n%s", logs)
	}
}

func testKustomize(t *testing.T) {
	ownCluster(t)
	follow(t, "install.md", "With kustomize")
	kubectl.Run(t, "create", "namespace", "shop")
	applySamples(t)
	newHolder(t, t.TempDir(), "billing").awaitVerdict(t, valid)
	optIn(t)
	awaitAdmission(t)

	follow(t, "install.md", "Remove a kustomize install")
	eventually(t, prints("created", createPod("unchecked")))
	inShop.Run(t, "get", "issuerkey/corp", "secret/billing")
	verifierCA(t)
}

// follow runs a page's sh blocks in one shell: those under these headings, or else
// all. The output must hold the text blocks, in their order.
func follow(t *testing.T, page string, headings ...string) {
	t.Helper()
	blocks := markdown.Read(t, filepath.Join(root, "docs", page)).Blocks
	for _, heading := range headings {
		if !slices.ContainsFunc(blocks, func(b markdown.Block) bool { return b.Heading == heading && b.Language == "sh" }) {
			t.Fatalf("%s has no commands under %q", page, heading)
		}
	}
	script, want := "", "(?s)"
	for _, block := range blocks {
		switch {
		case len(headings) > 0 && !slices.Contains(headings, block.Heading):
		case block.Language == "sh":
			script += block.Text
		case block.Language == "text":
			want += strings.ReplaceAll(regexp.QuoteMeta(block.Text), "…", `[^\n]*`) + ".*"
		}
	}
	if output := runScript(t, script); !regexp.MustCompile(want).MatchString(output) {
		t.Fatalf("%s promises\n%s\nbut its commands print\n%s", page, want, output)
	}
}

// runScript collects the output in a file, since a job in the background would hold a pipe open.
func runScript(t *testing.T, script string) string {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "output"))
	must(t, err)
	defer log.Close()
	shell := exec.Command("bash", "-euo", "pipefail", "-c", script)
	shell.Dir, shell.Stdout, shell.Stderr = root, log, log
	failure := shell.Run()
	output, err := os.ReadFile(log.Name())
	must(t, err)
	if failure != nil {
		t.Fatalf("%v\n%s\n%s", failure, script, output)
	}
	return string(output)
}
