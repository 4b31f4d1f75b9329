package keystore_test

import (
	"regexp"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
)

const (
	goodVault = "vault: {address: 'https://127.0.0.1:1', tokenFile: /token}"
	goodAWS   = "awsKMS: {region: eu-west-1, endpoint: 'https://127.0.0.1:1'}"
)

func TestAFaultyFileIsRefusedWithItsEntryAndField(t *testing.T) {
	const start, at = "name: b, namespaces: [x], ", "address: 'https://127.0.0.1:1', "
	for entry, want := range map[string]string{
		"namespaces: [x], " + goodVault:                                                            "name: give one",
		"name: a, namespaces: [x], " + goodAWS:                                                     "name: an earlier entry",
		"name: b, " + goodVault:                                                                    "namespaces: list those",
		"name: b, namespaces: x, " + goodVault:                                                     "namespaces: it has the wrong type",
		"name: b, namespaces: ['*'], " + goodVault:                                                 "namespaces[0]",
		"name: b, namespace: [x], " + goodVault:                                                    "namespace: there is no such field",
		start:                                                                                      "exactly one of awsKMS and vault",
		start + goodVault + ", " + goodAWS:                                                         "exactly one of",
		start + "prefix: ../, " + goodVault:                                                        "prefix:",
		start + "prefix: aws/, " + goodAWS:                                                         "prefix:",
		start + "prefix: a.b, " + goodAWS:                                                          "prefix:",
		start + "vault: {tokenFile: /t}":                                                           "vault.address",
		start + "vault: {address: 'https://u:hunter2@h', tokenFile: /t}":                           "vault.address",
		start + "vault: {" + at + "token: hunter2}":                                                `vault: unknown field "token"`,
		start + "vault: {" + at + "}":                                                              "vault.tokenFile",
		start + "vault: {" + at + "tokenFile: [hunter2]}":                                          "vault.tokenFile: it has the wrong type",
		start + "vault: {" + at + "tokenFile: /t, login: {}}":                                      "vault.tokenFile",
		start + "vault: {" + at + "tokenFile: /t, mount: a/../sys}":                                "vault.mount",
		start + "vault: {" + at + "tokenFile: /t, namespace: 'a b'}":                               "vault.namespace",
		start + "vault: {" + at + "tokenFile: /t, caFile: /absent}":                                "vault.caFile",
		start + "vault: {" + at + "tokenFile: /t, caFile: /dev/null}":                              "vault.caFile: it holds no certificate",
		start + "vault: {" + at + "tokenFile: /t, certFile: /dev/null}":                            "give both this and vault.keyFile",
		start + "vault: {" + at + "tokenFile: /t, certFile: /dev/null, keyFile: hunter2}":          "vault.keyFile: its file cannot be read",
		start + "vault: {" + at + "tokenFile: /t, certFile: /dev/null, keyFile: /dev/null}":        "a certificate and its key in PEM",
		start + "vault: {address: 'http://127.0.0.1:1', tokenFile: /t, certFile: /c, keyFile: /k}": "vault.certFile: it needs an address with https",
		start + "vault: {" + at + "login: {tokenFile: /t}}":                                        "vault.login.role",
		start + "vault: {" + at + "login: {role: r}}":                                              "vault.login.tokenFile",
		start + "awsKMS: {endpoint: 'https://127.0.0.1:1'}":                                        "awsKMS.region",
		start + "awsKMS: {region: eu-west-1, endpoint: kms}":                                       "awsKMS.endpoint",
		"name: b, namespaces: [shop], prefix: sdjwt-team-, " + goodVault:                           "same key names as team-shop",
	} {
		_, err := keystore.Parse([]byte("- {name: a, namespaces: [team-shop], " + goodVault + "}\n- {" + entry + "}"))
		if err == nil || !strings.HasPrefix(err.Error(), "entry 2 ") || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %q", entry, err, want)
		}
	}
	for text, want := range map[string]string{"name: a": "a list", "- a": "entry 1", "- {name: a, name: b}": "already set", "- [": "line 1"} {
		if _, err := keystore.Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestNoTwoObjectsGetOneRemoteName(t *testing.T) {
	stores := must(keystore.Parse([]byte("- {name: v, namespaces: [a], " + goodVault + "}\n- {name: k, namespaces: [a], " + goodAWS + "}")))
	if stores.For("v", "b") != nil || stores.For("absent", "a") != nil {
		t.Error("a store serves a namespace that it does not list")
	}
	long := strings.Repeat("x", 252)
	for store, shape := range map[string]string{"v": `^sdjwt-[\w.-]+\w$`, "k": `^alias/sdjwt-[\w/-]{1,244}$`} {
		seen := map[string]bool{}
		for _, owner := range []string{"a/b-c", "a/b.c", "a-b/c", "a/bc", "ab/c", "a/" + long + "1", "a/" + long + "2"} {
			namespace, name, _ := strings.Cut(owner, "/")
			remote := stores.For(store, "a").KeyName(types.NamespacedName{Namespace: namespace, Name: name})
			if seen[remote] || !regexp.MustCompile(shape).MatchString(remote) {
				t.Errorf("%s gets %s", owner, remote)
			}
			seen[remote] = true
		}
	}
}

func FuzzAFileThatIsAcceptedGivesNamesThatStayInTheirPath(f *testing.F) {
	f.Add("prefix: a-, " + goodVault)
	f.Add("prefix: a/, " + goodAWS)
	f.Fuzz(func(t *testing.T, members string) {
		if regexp.MustCompile(`(ca|cert|key)File`).MatchString(members) { // that would read any file
			return
		}
		stores, err := keystore.Parse([]byte("- {name: s, namespaces: [platform], " + members + "}"))
		if store := stores.For("s", "platform"); err == nil && store != nil {
			if name := store.KeyName(corp); !regexp.MustCompile(`^(alias/[\w/-]*platform/|[\w.-]*platform\.)corp$`).MatchString(name) {
				t.Errorf("the name is %q", name)
			}
		}
	})
}
