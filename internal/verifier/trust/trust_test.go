package trust

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
)

func TestDIDAddress(t *testing.T) {
	for id, want := range map[string]string{
		"did:web:example.com":             "https://example.com/.well-known/did.json",
		"did:web:example.com%3A8443:a:b":  "https://example.com:8443/a/b/did.json",
		"did:web:example.com:user:al%20x": "https://example.com/user/al%20x/did.json",
		"did:web:":                        "", "did:web:a%40b": "", "did:web:a%2Fb": "", "did:web:a::b": "",
		"did:web:a:..:b": "", "did:web:a:%2E%2E": "", "did:web:a#key": "", "did:web:a?b": "",
	} {
		if got, err := didAddress(id); got != want || (err == nil) != (want != "") {
			t.Errorf("%s: got %q and %v", id, got, err)
		}
	}
}

func TestMetadataAddresses(t *testing.T) {
	got, _ := metadataAddresses("https://h:1/a%20b/")
	if !slices.Equal(got, []string{"https://h:1/.well-known/jwt-vc-issuer/a%20b", "https://h:1/.well-known/jwt-issuer/a%20b"}) {
		t.Errorf("got %q", got)
	}
	for _, issuer := range []string{"h", "http://h", "https://", "https://u@h", "https://h?", "https://h#", "https://h/../x", "https://h/%2e"} {
		if got, err := metadataAddresses(issuer); err == nil {
			t.Errorf("%s: got %q", issuer, got)
		}
	}
}

func FuzzAddresses(f *testing.F) {
	f.Add("did:web:example.com%3A8443:a:b")
	f.Add("https://example.com:8443/a/")
	f.Fuzz(func(t *testing.T, issuer string) {
		addresses, _ := metadataAddresses(issuer)
		if address, err := didAddress(issuer); err == nil {
			addresses = append(addresses, address)
		}
		for _, address := range addresses {
			u, err := fetch.ParseURL(address)
			if err != nil || u.RawQuery != "" || u.Fragment != "" || !strings.HasPrefix(u.Path, "/.well-known/") && !strings.HasSuffix(u.Path, "/did.json") {
				t.Fatalf("%q leads to %q: %v", issuer, address, err)
			}
		}
	})
}

func didDocument(t testing.TB) []byte {
	jwk, _ := json.Marshal(testissuer.NewKey(t).Public())
	return fmt.Appendf(nil, `{"id": "did:web:a", "authentication": ["#login"],
		"verificationMethod": [{"id": "did:web:a#named", "publicKeyJwk": %[1]s}, {"id": "#login", "publicKeyJwk": %[1]s},
			{"id": "did:web:ab#foreign", "publicKeyJwk": %[1]s}],
		"assertionMethod": ["#named", "#named", "#absent", "did:web:ab#foreign", {"id": "#inline", "publicKeyMultibase": "u7QE%[2]s"}]}`,
		jwk, strings.Repeat("B", 42)+"A")
}

func TestOnlyADIDsOwnAssertionKeysCount(t *testing.T) {
	keys, err := readDIDDocument(didDocument(t), "did:web:a")
	if err != nil || len(keys) != 2 || keys[0].ID != "did:web:a#named" || keys[1].ID != "#inline" {
		t.Errorf("got %+v and %v", keys, err)
	}
	if _, err := readDIDDocument(didDocument(t), "did:web:ab"); err == nil || !strings.Contains(err.Error(), "another DID") {
		t.Errorf("got %v", err)
	}
}

func FuzzDocuments(f *testing.F) {
	issuer := testissuer.New(f, "a", "b", time.Now)
	jwks, _ := json.Marshal(issuer.JWKS())
	f.Add(didDocument(f))
	f.Add(fmt.Appendf(nil, `{"issuer": "https://a", "jwks": %s}`, jwks))
	f.Add([]byte(issuer.List().Spec.Token))
	f.Fuzz(func(t *testing.T, document []byte) {
		var named map[string]any
		_ = json.Unmarshal(document, &named)
		if keys, err := readDIDDocument(document, "did:web:a"); err == nil && (len(keys) == 0 || named["id"] != "did:web:a") {
			t.Fatal("accepted as a DID document")
		}
		if keys, address, err := readMetadata(document, "https://a"); err == nil && ((len(keys) == 0) == (address == "") || named["issuer"] != "https://a") {
			t.Fatal("accepted as metadata")
		}
		if header, err := headerOf(string(document)); err == nil && header.Issuer() != "" {
			t.Fatal("a header has a payload")
		}
	})
}

func TestFetchedListsStayWithinTheirBudget(t *testing.T) {
	remote := NewRemote(nil, time.Now)
	for i := range 20 {
		name := listName{uri: strconv.Itoa(i)}
		remote.weigh(name, remote.slot(name), 1)
		remote.weigh(name, remote.slot(name), statuslist.MaxSize)
	}
	if remote.bytes != maxListBytes || remote.lists.Len() != 4 || !remote.lists.Contains(listName{uri: "19"}) {
		t.Errorf("%d lists take %d bytes", remote.lists.Len(), remote.bytes)
	}
}
