package workload_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/workload"
)

func Example() {
	dir, issuerKeys := mountSecret() // in a pod, a path such as /var/run/sdjwt
	defer os.RemoveAll(dir)
	service := startService("https://payments.example", issuerKeys)
	defer service.Close()

	transport, err := workload.NewTransport(workload.Options{
		Dir:      dir,
		URL:      service.URL,
		Audience: "https://payments.example",
		Disclose: []string{"team"},
	})
	check(err)
	client := &http.Client{Transport: transport}

	response, err := client.Get(service.URL + "/refunds")
	check(err)
	defer response.Body.Close()
	_, err = io.Copy(os.Stdout, response.Body)
	check(err)
	// Output: team: shop, salary: <nil>
}

// Audiences that are listed never see the same credential, so two of them need a
// batchSize of 2.
func ExampleOptions_audiences() {
	dir, _ := mountSecret() // a batch of one
	defer os.RemoveAll(dir)

	all := []string{"https://payments.example", "https://search.example"}
	for _, service := range all {
		_, err := workload.NewTransport(workload.Options{Dir: dir, URL: service, Audience: service, Audiences: all})
		fmt.Println(service, "lacks a member:", errors.Is(err, workload.ErrBatchTooSmall))
	}
	// Output:
	// https://payments.example lacks a member: false
	// https://search.example lacks a member: true
}

// mountSecret does what the operator and the kubelet do in a cluster.
func mountSecret() (dir string, issuerKeys sdjwt.KeySet) {
	issuer, err := sdjwt.GenerateKey(sdjwt.ES256)
	check(err)
	holder, err := sdjwt.GenerateKey(sdjwt.ES256)
	check(err)
	credential, err := sdjwt.Issue(sdjwt.Claims{"team": "shop", "salary": 100}, sdjwt.FormatVC, sdjwt.IssueOptions{
		Key: issuer, Type: "https://example.com/workload", Holder: new(holder.Public()), Disclosable: []string{"*"},
	})
	check(err)
	issuerKeys = sdjwt.KeySet{issuer.Public()}
	jwks, err := issuerKeys.MarshalJSON()
	check(err)
	jwk, err := holder.JWK()
	check(err)

	dir, err = os.MkdirTemp("", "secret")
	check(err)
	for name, data := range map[string][]byte{"credential": []byte(credential), "holder.jwk": jwk, "issuer.jwks": jwks} {
		check(os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	return dir, issuerKeys
}

// startService answers with what it was shown. A real one also refuses a nonce that
// it has seen, as the operator's verifier does.
func startService(audience string, issuerKeys sdjwt.KeySet) *httptest.Server {
	return httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		verified, err := sdjwt.Verify(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "), sdjwt.FormatVC, sdjwt.VerifyOptions{
			Keys: issuerKeys, Now: time.Now(), Audience: audience, KeyBinding: sdjwt.KeyBinding{AnyNonce: true},
		})
		if err != nil {
			http.Error(w, err.Error(), http.StatusUnauthorized)
			return
		}
		fmt.Fprintf(w, "team: %v, salary: %v\n", verified.Claims["team"], verified.Claims["salary"])
	}))
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
