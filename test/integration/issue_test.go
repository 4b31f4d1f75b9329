package integration

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/did"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/vectors"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// passes waits for a policy to accept a new presentation, and returns its claims.
func (w *world) passes(policy, secret string, paths ...string) (claims sdjwt.Claims) {
	w.Helper()
	w.eventually(func() error {
		v := w.verify(policy, w.present(secret, paths...))
		if claims = v.Claims; !v.Valid {
			return fmt.Errorf("%s: %s: %s", secret, string(v.Reason), v.Message)
		}
		return nil
	})
	return claims
}

func TestTheMainJobInTheWorstOrder(t *testing.T) {
	w := newClusterWorld(t)
	w.create("PresentationPolicy", "payments", "issuers: [{issuerKeyRef: {name: corp}}], types: ['"+workload+"'], audience: 'https://payments.example'")
	w.addCredential("billing", "serviceAccountName: billing, claimsFrom: [{claim: licence, secretKeyRef: {name: vendor, key: id}}]")
	w.await("billing", v1alpha1.ReasonIssuerNotReady, "does not exist")
	key := w.addKey("")
	w.await("billing", v1alpha1.ReasonSourceMissing, "kubectl label secret vendor --namespace "+w.home+" sdjwt.dev/use=claims")
	w.addSecret("vendor", v1alpha1.UseClaims, map[string]string{"id": "L-1"})
	token := w.awaitRevision("billing", 1)

	if got := slices.Sorted(maps.Keys(w.secret("billing").Data)); !slices.Equal(got, []string{"credential", "holder.jwk", "issuer.jwks"}) {
		t.Errorf("the Secret holds %v", got)
	}
	claims := w.passes("payments", "billing", "team", "sub")
	if claims["team"] != "shop" || claims["sub"] != "system:serviceaccount:"+w.home+":billing" || claims["iss"] != w.url+"/"+w.home+"/corp" {
		t.Errorf("claims: %v", claims)
	}
	if claims["roles"] != nil || claims["licence"] != nil || claimsOf(token)["licence"] != "L-1" {
		t.Errorf("withheld claims are shown, or were never signed: %v", claims)
	}
	if got := w.verify("payments", token); got.Reason != sdjwt.KeyBindingMissing {
		t.Errorf("without its key: %+v", got)
	}
	if metadata := w.get(w.url + "/.well-known/jwt-vc-issuer/" + w.home + "/corp"); !strings.Contains(metadata, key.Status.ActiveKeyID) || strings.Contains(metadata, `"d"`) {
		t.Errorf("metadata: %s", metadata)
	}
}

func TestEachFormatGoesFromASpecToAVerdict(t *testing.T) {
	w := newWorld(t)
	types := map[sdjwt.Format]bool{sdjwt.FormatVC: true, sdjwt.FormatW3C: true, sdjwt.FormatEBSI: true, sdjwt.FormatVC2023: true}
	for _, format := range sdjwt.Formats() {
		key, typed := string(format), ""
		if types[format] {
			typed = "type: Workload, "
		}
		w.create("IssuerKey", key, "format: "+key)
		w.create("PresentationPolicy", key, "issuers: [{issuerKeyRef: {name: "+key+"}}], audience: 'https://payments.example', statusCheck: Required")
		for _, serialization := range []string{"Compact", "Flattened", "General"} {
			name := key + "-" + strings.ToLower(serialization)
			w.create("SDCredential", name, typed+"issuerKeyRef: {name: "+key+"}, claims: {team: shop, salary: withheld}, serialization: "+serialization)
			if serialization != "Compact" && (format == sdjwt.FormatDraft02 || format == sdjwt.FormatVC2023) {
				w.await(name, v1alpha1.ReasonInvalidSpec, "spec.serialization", "use Compact")
				continue
			}
			w.awaitRevision(name, 1)
			if shown := string(must(json.Marshal(w.passes(key, name, "team")))); !strings.Contains(shown, `"team":"shop"`) || strings.Contains(shown, "withheld") {
				t.Errorf("%s shows %s", name, shown)
			}
		}
	}
}

func TestEachAlgorithmSignsWithAHashAsStrong(t *testing.T) {
	w := newWorld(t)
	for alg, hash := range map[string]string{"ES256": "sha-256", "ES384": "sha-384", "ES512": "sha-512", "EdDSA": "sha-256", "Ed25519": "sha-256", "PS384": "sha-384", "RS256": "sha-256"} {
		name := strings.ToLower(alg)
		w.create("IssuerKey", name, "algorithm: "+alg)
		w.create("PresentationPolicy", name, "issuers: [{issuerKeyRef: {name: "+name+"}}], audience: 'https://payments.example'")
		w.create("SDCredential", name, "type: t, issuerKeyRef: {name: "+name+"}")
		jwt, _, _ := strings.Cut(w.awaitRevision(name, 1), "~")
		if signed := must(jose.ParseJWT(jwt)); signed.Algorithm() != alg || signed.Payload["_sd_alg"] != hash {
			t.Errorf("%s: signed with %s and %s", alg, signed.Algorithm(), signed.Payload["_sd_alg"])
		}
		w.passes(name, name)
	}
}

func TestValuesComeBackExactly(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	const values = `{"big":9007199254740993,"half":0.5,"no":false,"zero":0,"nothing":null,"text":"","list":[],"object":{},"a\":1,\"role":"é😀\u0000<"}`
	w.addSecret("source", v1alpha1.UseClaims, map[string]string{"huge": "[123456789012345678901234567890, 1.10]"})
	c := w.credentialRef("exact")
	c.Spec = v1alpha1.SDCredentialSpec{
		IssuerKeyRef: v1alpha1.IssuerKeyRef{Name: "corp"}, Type: "t", Claims: &apiextensionsv1.JSON{Raw: []byte(values)},
		ClaimsFrom: []v1alpha1.ClaimSource{{Claim: "huge", JSON: true, SecretKeyRef: &v1alpha1.KeyRef{Name: "source", Key: "huge"}}},
	}
	w.check(cluster.Client.Create(t.Context(), c))
	token := w.awaitRevision("exact", 1)
	w.expect(valid, token)

	want := must(jsonvalue.ParseObject([]byte(values)))
	want["huge"] = []any{json.Number("123456789012345678901234567890"), json.Number("1.10")}
	if diff := cmp.Diff(want, withoutOperatorClaims(w.verify("corp", token).Claims, "vct")); diff != "" {
		t.Error(diff)
	}
}

func withoutOperatorClaims(claims sdjwt.Claims, more ...string) sdjwt.Claims {
	for _, name := range append(more, "iss", "iat", "nbf", "exp", "cnf", "status") {
		delete(claims, name)
	}
	return claims
}

func TestReferenceVectorsComeBackWhole(t *testing.T) {
	all := vectors.Load(t, "reference/*")
	w := newWorld(t)
	w.addKey("format: sd-jwt")
	for i, v := range all {
		claims := withoutOperatorClaims(must(jsonvalue.ParseObject(v.Claims)))
		c := w.credentialRef(fmt.Sprint("vector-", i))
		c.Spec = v1alpha1.SDCredentialSpec{
			IssuerKeyRef: v1alpha1.IssuerKeyRef{Name: "corp"}, Disclosable: []string{},
			Claims: &apiextensionsv1.JSON{Raw: must(jsonvalue.Marshal(claims))},
		}
		for _, steps := range v.Disclosable {
			path := "$"
			for _, step := range steps {
				path += "[" + string(must(json.Marshal(step))) + "]"
			}
			c.Spec.Disclosable = append(c.Spec.Disclosable, path)
		}
		w.check(cluster.Client.Create(t.Context(), c))
		token := w.awaitRevision(c.Name, 1)
		w.expect(valid, token)
		if diff := cmp.Diff(claims, withoutOperatorClaims(w.verify("corp", token).Claims)); diff != "" {
			t.Errorf("%s: %s", v.Name, diff)
		}
		if got := strings.Count(token, "~") - 1; got != len(v.Disclosable) {
			t.Errorf("%s: %d disclosures for %d paths", v.Name, got, len(v.Disclosable))
		}
	}
}

func TestHolderBindings(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	own := must(sdjwt.GenerateKey(sdjwt.EdDSA))
	for name, holder := range map[string]string{
		"jwk":  "{binding: Provided, publicKey: " + string(must(own.Public().MarshalJSON())) + "}",
		"did":  "{binding: Provided, did: '" + must(did.FromKey(own.Public().Key)) + "'}",
		"none": "{binding: None}",
	} {
		bound := must(sdjwt.ReceiveUnverified(w.issue(name, "holder: "+holder), sdjwt.FormatVC)).Holder()
		if (name == "none") != (bound == nil) || bound != nil && must(bound.Thumbprint()) != own.ID {
			t.Errorf("%s is bound to %v", name, bound)
		}
		if w.secret(name).Data["holder.jwk"] != nil {
			t.Errorf("%s has a holder key in its Secret", name)
		}
	}
}

func TestABatchSharesNothingButRoundTimes(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	w.issue("batch", "batchSize: 3")
	seen := map[string]bool{}
	for _, token := range w.batch("batch") {
		_, index := entryOf(token)
		claims := claimsOf(token)
		for _, part := range append(strings.Split(strings.TrimSuffix(token, "~"), "~"), fmt.Sprint(index), fmt.Sprint(claims["cnf"])) {
			if seen[part] {
				t.Errorf("two members share %s", part)
			}
			seen[part] = true
		}
		if hour := w.now().Truncate(time.Hour); fmt.Sprint(claims["iat"], " ", claims["exp"]) != fmt.Sprint(hour.Unix(), hour.Add(24*time.Hour).Unix()) {
			t.Errorf("iat %v and exp %v are not on the hour", claims["iat"], claims["exp"])
		}
	}
	if data := w.secret("batch").Data; len(data) != 7 || data["holder-2.jwk"] == nil {
		t.Errorf("the Secret holds %v", slices.Sorted(maps.Keys(data)))
	}
}

func (w *world) batch(name string) (tokens []string) {
	for entry, token := range w.secret(name).Data {
		if strings.HasPrefix(entry, "credential") {
			tokens = append(tokens, string(token))
		}
	}
	return tokens
}

func TestPaddingHidesHowManyClaimsThereAre(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	for name, claims := range map[string]string{"few": "{roles: []}", "many": "{a: 1, b: 2, roles: [x, y, z]}"} {
		jwt, _, _ := strings.Cut(w.issue(name, "claims: "+claims+", disclosable: ['*', 'roles[*]'], plain: [roles], decoys: {padTo: 6}"), "~")
		if payload := must(jose.ParseJWT(jwt)).Payload; len(payload["_sd"].([]any)) != 6 || len(payload["roles"].([]any)) != 6 {
			t.Errorf("%s: %v", name, payload)
		}
	}
}
