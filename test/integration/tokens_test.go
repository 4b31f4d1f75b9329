package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// valid stands beside the reasons for a presentation that passes.
const valid sdjwt.Reason = "Valid"

type verdict struct {
	Valid   bool
	Reason  sdjwt.Reason
	Message string
	Claims  sdjwt.Claims
}

func (w *world) verify(policy, presentation string) (v verdict) {
	w.Helper()
	body := must(json.Marshal(map[string]string{"presentation": presentation}))
	response, err := http.Post(w.url+"/v1/verify/"+w.home+"/"+policy, "application/json", bytes.NewReader(body))
	w.check(err)
	defer response.Body.Close()
	decoder := json.NewDecoder(response.Body)
	decoder.UseNumber()
	w.check(decoder.Decode(&v))
	if v.Valid != (response.StatusCode == http.StatusOK) {
		w.Fatalf("status %d with %+v", response.StatusCode, v)
	}
	if v.Valid {
		v.Reason = valid
	}
	return v
}

// expect waits for the policy corp to give each token this verdict.
func (w *world) expect(want sdjwt.Reason, tokens ...string) {
	w.Helper()
	for i, token := range tokens {
		w.eventually(func() error {
			if got := w.verify("corp", token); got.Reason != want {
				return fmt.Errorf("token %d: got %s (%s), want %s", i, string(got.Reason), got.Message, string(want))
			}
			return nil
		})
	}
}

// present shows part of the credential in a Secret, as a workload does.
func (w *world) present(name string, paths ...string) string {
	w.Helper()
	data := w.secret(name).Data
	var keys sdjwt.KeySet
	w.check(json.Unmarshal(data["issuer.jwks"], &keys))
	token := string(data["credential"])
	credential, err := sdjwt.Receive(token, sdjwt.GuessFormat(token), sdjwt.ReceiveOptions{Keys: keys, Now: w.now()})
	w.check(err)
	presentation, err := credential.Present(sdjwt.PresentOptions{
		Disclose: paths, Key: must(sdjwt.ParsePrivateKey(data["holder.jwk"])), Audience: "https://payments.example", Now: w.now(),
	})
	w.check(err)
	return presentation
}

func (w *world) get(url string) string {
	w.Helper()
	response, err := http.Get(url)
	w.check(err)
	defer response.Body.Close()
	return string(must(io.ReadAll(response.Body)))
}

func outline(token string) *sdjwt.Outline {
	return must(must(sdjwt.Parse(token, sdjwt.GuessFormat(token))).Outline())
}

func claimsOf(token string) sdjwt.Claims { return outline(token).Payload.Value.(sdjwt.Claims) }

func kidOf(token string) string { return outline(token).Header["kid"].(string) }

// entryOf returns a token's list and index.
func entryOf(token string) (uri string, index int64) {
	entry := claimsOf(token)["status"].(sdjwt.Claims)["status_list"].(sdjwt.Claims)
	return entry["uri"].(string), must(entry["idx"].(json.Number).Int64())
}

func publishedIDs(key *v1alpha1.IssuerKey) (ids []string) {
	if key.Status.JWKS == nil {
		return nil
	}
	for _, jwk := range key.Status.JWKS.Keys {
		var public sdjwt.PublicKey
		if err := public.UnmarshalJSON(jwk.Raw); err != nil {
			panic(err)
		}
		ids = append(ids, public.ID)
	}
	return ids
}
