package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func (t *tour) letPodsFetch() {
	t.chapter("A credential for each pod, whose key is in no Secret")
	t.show("kubectl", "apply", "-f", "hack/demo/pods.yaml")
	t.run("kubectl", "create", "serviceaccount", "orders")
	entries := t.mount("orders")
	t.expect(entries[mount.HolderKeyFile(0)] == nil && entries[mount.CredentialFile(0)] == nil, "the Secret holds something private")
	t.say("   Each pod makes a key in memory, and proves who it is with its service account token:")

	keys := map[string]bool{}
	for _, pod := range []string{"orders-0", "orders-1"} {
		t.startPod(pod)
		var v verdict
		t.await("the verifier", func() bool {
			v = t.verifyBy("pods", t.run("sdjwt", "present", pod, "--disclose", "pod", "--audience", audience))
			return v.Valid
		})
		name, key := member(v.Claims, "pod", "name"), member(v.Claims, "cnf", "jwk", "x")
		t.expect(name == pod && key != "" && !keys[key], "%s shows %v", pod, v.Claims)
		keys[key] = true
		t.say("     %-48s pod.name %q, key %.8s…", "The service sees of "+pod, name, key)
	}
	t.toTry += fmt.Sprintf("  sdjwt present %s | sdjwt inspect -\n", filepath.Join(t.host.Dir, "orders-0"))
}

// startPod stands in for the kubelet, since the cluster has no node: it gives a pod's folder
// the Secret's entries and the pod's token.
func (t *tour) startPod(name string) {
	t.run("kubectl", "run", name, "--image=orders", `--overrides={"spec": {"serviceAccountName": "orders"}}`)
	token := t.run("kubectl", "create", "token", "orders", "--audience", t.host.IssuanceURL, "--bound-object-kind=Pod", "--bound-object-name", name)
	if t.err != nil {
		return
	}
	dir := filepath.Join(t.host.Dir, name)
	t.err = errors.Join(os.CopyFS(dir, os.DirFS(filepath.Join(t.host.Dir, "orders"))), os.WriteFile(filepath.Join(dir, mount.TokenFile), []byte(token), 0o600))
}

// member returns the text at a path of names, or "".
func member(claims sdjwt.Claims, names ...string) string {
	for _, name := range names[:len(names)-1] {
		claims, _ = claims[name].(sdjwt.Claims)
	}
	text, _ := claims[names[len(names)-1]].(string)
	return text
}
