package keystore_test

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/teststore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const corpInAWS = "alias/sdjwt-platform/corp"

// A mockKMS signs with PSS and Ed25519 as AWS documents it, since local-kms does not.
type mockKMS struct {
	*httptest.Server
	keys sync.Map // *sdjwt.PrivateKey, by alias and by id
}

func startMockKMS(t *testing.T) *mockKMS {
	m := new(mockKMS)
	m.Server = httptest.NewServer(m)
	t.Cleanup(m.Close)
	return m
}

func awsAt(endpoint string) string {
	return fmt.Sprintf("awsKMS: {region: eu-west-1, endpoint: %q}", endpoint)
}

func (m *mockKMS) Settings() string { return awsAt(m.URL) }

func (m *mockKMS) Create(name string, alg sdjwt.Algorithm) {
	key := must(sdjwt.GenerateKey(alg))
	m.keys.Store(path.Base(name), key)
	m.keys.Store(key.ID, key)
}

func (m *mockKMS) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var request struct {
		KeyID, MessageType, SigningAlgorithm string
		Message                              []byte
	}
	must(0, json.NewDecoder(r.Body).Decode(&request))
	found, _ := m.keys.Load(path.Base(request.KeyID))
	key := found.(*sdjwt.PrivateKey)
	answer := map[string]any{
		"KeyId": "arn:aws:kms:eu-west-1:1:key/" + key.ID, "KeyUsage": "SIGN_VERIFY", "PublicKey": must(x509.MarshalPKIXPublicKey(key.Signer.Public())),
	}
	pss := func(hash crypto.Hash) crypto.SignerOpts { return &rsa.PSSOptions{Hash: hash, SaltLength: hash.Size()} }
	if options := map[string]crypto.SignerOpts{
		"ED25519_SHA_512 RAW":       crypto.Hash(0),
		"RSASSA_PSS_SHA_256 DIGEST": pss(crypto.SHA256), "RSASSA_PSS_SHA_384 DIGEST": pss(crypto.SHA384), "RSASSA_PSS_SHA_512 DIGEST": pss(crypto.SHA512),
	}[request.SigningAlgorithm+" "+request.MessageType]; options != nil {
		answer["Signature"] = must(key.Signer.Sign(rand.Reader, request.Message, options))
	}
	must(0, json.NewEncoder(w).Encode(answer))
}

func TestAPSSSignatureWithALongSaltIsRefused(t *testing.T) {
	t.Parallel()
	kms := teststore.StartKMS(t)
	kms.Create(corpInAWS, sdjwt.PS256)
	watch(t, kms.Settings(), 0).await(keystore.Query{Owner: corp}, keystore.ErrUnavailable, "PSS salt")
}

func TestAMessageTooLongForEd25519FailsAlone(t *testing.T) {
	t.Parallel()
	kms := startMockKMS(t)
	kms.Create(corpInAWS, sdjwt.EdDSA)
	key := watch(t, kms.Settings(), 0).key()
	_, err := sdjwt.Issue(sdjwt.Claims{"long": strings.Repeat("x", 4096)}, sdjwt.FormatSDJWT, sdjwt.IssueOptions{Key: key})
	if !errors.Is(err, keystore.ErrTooLong) {
		t.Error(err)
	}
	must(issue(key))
}

func TestAnAWSErrorIsQuotedByItsCodeAlone(t *testing.T) {
	t.Parallel()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusBadRequest)
		fmt.Fprintf(w, `{"__type": "InvalidSignatureException", "message": "x-amz-security-token:%s"}`, r.Header.Get("X-Amz-Security-Token"))
	}))
	defer server.Close()
	err := watch(t, awsAt(server.URL), 0).await(keystore.Query{Owner: corp}, keystore.ErrUnavailable, "kms:GetPublicKey with InvalidSignatureException").Err
	if strings.Contains(err.Error(), teststore.AWSSecret) {
		t.Error(err)
	}
}

// The SDK reads the environment while the file is parsed, so this test runs alone.
func TestCredentialsComeFromTheSDKsChainEvenAfterItHasHung(t *testing.T) {
	kms := teststore.StartKMS(t)
	kms.Create(corpInAWS, sdjwt.ES256)
	var asked atomic.Bool
	proxy := testserver.InFrontOf(t, kms.URL, func(w http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path == "/agent" && !asked.Swap(true) { // the first request is never answered
			select {
			case <-r.Context().Done():
			case <-t.Context().Done():
			}
		} else if r.URL.Path == "/agent" { // as Pod Identity's does
			fmt.Fprint(w, `{"AccessKeyId": "FROMAGENT", "SecretAccessKey": "s", "Token": "t", "Expiration": "2999-01-01T00:00:00Z"}`)
		}
		return !strings.Contains(r.Header.Get("Authorization"), "FROMAGENT")
	})
	proxy.Start()
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	t.Setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", proxy.URL+"/agent")
	must(issue(watch(t, awsAt(proxy.URL), 0).key()))
	t.Setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", proxy.URL+"/broken")
	watch(t, awsAt(proxy.URL), 0).await(keystore.Query{Owner: corp}, keystore.ErrUnavailable, "credentials")
}
