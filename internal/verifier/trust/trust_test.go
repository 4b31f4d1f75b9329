package trust

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/mr-tron/base58"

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
	found, err := ReadDIDDocument(didDocument(t), time.Now())
	if keys := found.Keys; err != nil || len(keys) != 2 || keys[0].ID != "did:web:a#named" || keys[1].ID != "#inline" {
		t.Errorf("got %+v and %v", found, err)
	}
}

func TestMethodsOfADIDDocument(t *testing.T) {
	key := testissuer.NewKey(t)
	public, _ := json.Marshal(key.Public())
	private, _ := key.JWK()
	jwk, bare := `"publicKeyJwk": `+string(public), base58.Encode(bytes.Repeat([]byte{7}, 32))
	for members, want := range map[string]string{
		jwk + `, "controller": "did:web:a"`:                                           "",
		jwk + `, "controller": "did:web:b"`:                                           "belongs to another DID",
		jwk + `, "expires": "2030-01-01T00:00:01Z"`:                                   "",
		jwk + `, "expires": "2030-01-01T00:00:00Z"`:                                   "expires has passed",
		jwk + `, "revoked": "2029-01-01T00:00:00"`:                                    "revoked has passed",
		jwk + `, "revoked": true`:                                                     "cannot be read",
		jwk + `, "type": "P256KeyAgreementKey"`:                                       "not a signature key",
		`"publicKeyJwk": ` + string(private):                                          "private key",
		`"type": "Ed25519VerificationKey2018", "publicKeyBase58": "` + bare + `"`:     "",
		`"type": "Ed25519VerificationKey2020", "publicKeyMultibase": "z` + bare + `"`: "",
		`"type": "X25519KeyAgreementKey2019", "publicKeyBase58": "` + bare + `"`:      "not a signature key",
		`"type": "Multikey", "publicKeyMultibase": "z` + bare + `"`:                   "not Ed25519",
		`"blockchainAccountId": "eip155:1:0x0"`:                                       "neither publicKeyJwk",
	} {
		document := `{"id": "did:web:a", "assertionMethod": [{"id": "#1", ` + members + `}]}`
		_, err := ReadDIDDocument([]byte(document), time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC))
		if (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q", members, err, want)
		}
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
		if found, err := ReadDIDDocument(document, time.Now()); err == nil && (len(found.Keys) == 0 || named["id"] != found.DID) {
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
