package integration

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestNoSecretReachesLogsEventsStatusOrMetrics(t *testing.T) {
	const marker = "MARKER7f3a"
	w := newWorld(t)
	w.addKey(`grants: [{namespaces: [$home], rule: "!has(claims.probe) || {'a': true}[claims.probe] || int(claims.probe) > 0"}]`)
	w.addSecret("source", v1alpha1.UseClaims, map[string]string{"text": marker, "torn": `{"a": ` + marker, "twice": `{"` + marker + `":1,"` + marker + `":2}`})
	w.addSecret("keys", v1alpha1.UseSigningKey, map[string]string{
		"pem": "-----BEGIN PRIVATE KEY-----\n" + marker + "AA\n-----END PRIVATE KEY-----\n",
		"jwk": `{"kty":"EC","crv":"P-256","x":"` + marker + `","y":"` + marker + `","d":"` + marker + `"}`, "torn": `{"d": ` + marker,
	})
	from := func(key string) string {
		return "claimsFrom: [{claim: a, json: true, secretKeyRef: {name: source, key: " + key + "}}]"
	}
	for i, spec := range []string{
		from("torn"), from("twice"), "claims: {sub: 'system:" + marker + "'}", "claims: {exp: " + marker + "}", "claims: {a: " + marker + "}, disclosable: [a.b]",
		"claims: {a: {_sd: " + marker + "}}", "holder: {binding: Provided, publicKey: {kty: OKP, crv: Ed25519, x: " + marker + "}}",
	} {
		w.addCredential(fmt.Sprint("bad", i), spec)
		w.await(fmt.Sprint("bad", i), v1alpha1.ReasonInvalidSpec)
	}
	w.addCredential("probe", "claims: {probe: "+marker+"}")
	w.await("probe", v1alpha1.ReasonNotGranted)
	for _, entry := range []string{"pem", "jwk", "torn"} {
		w.create("IssuerKey", entry, "import: {secretName: keys, key: "+entry+"}")
		w.awaitKey(entry, v1alpha1.ReasonInvalidSpec)
	}

	token := w.issue("good", "claims: {team: "+marker+"}, claimsFrom: [{claim: a, secretKeyRef: {name: source, key: text}}]")
	var ring struct {
		Keys []struct{ Private struct{ D string } }
	}
	w.check(json.Unmarshal(w.secret("corp-signing-key").Data["keyring.json"], &ring))
	secrets := strings.FieldsFunc(token, func(r rune) bool { return r == '.' || r == '~' })[1:]
	secrets = append(secrets, marker, ring.Keys[0].Private.D, must(jsonvalue.ParseObject(w.secret("good").Data["holder.jwk"]))["d"].(string))

	w.expect(valid, token)
	w.expect(sdjwt.Malformed, marker)
	w.expect(sdjwt.BadDisclosure, token+marker+"~")
	w.create("PresentationPolicy", "rule", `issuers: [{issuerKeyRef: {name: corp}}], keyBinding: {required: false}, rule: "{'a': true}[claims.team]"`)
	w.until("the rule refuses", func() bool { return w.verify("rule", token).Reason == sdjwt.RuleFailed })
	w.api.refuse("secrets/good")
	w.patch(w.secretRef("good"), "stringData: {credential: "+marker+"}")
	w.await("good", v1alpha1.ReasonWriteFailed)
	w.patch(w.secretRef("corp-signing-key"), `stringData: {keyring.json: '{"version":1,"keys":`+marker+`'}`)
	w.awaitKey("corp", v1alpha1.ReasonKeyLost)
	w.awaitEvent("corp", v1alpha1.ReasonKeyLost)

	for place, text := range map[string]string{
		"logs": w.logs.String(), "events": string(must(json.Marshal(w.events()))), "statuses": w.statuses(),
		"controller metrics": fmt.Sprint(must(w.registry.Gather())), "verifier metrics": w.get(w.metricsURL),
	} {
		if !strings.Contains(text, "corp") {
			t.Errorf("the %s were not captured", place)
		}
		for _, secret := range secrets {
			if at := strings.Index(text, secret); at >= 0 {
				t.Errorf("the %s hold a secret: %s", place, text[max(0, at-200):at+len(secret)])
			}
		}
	}
}

func (w *world) statuses() (text string) {
	for _, kind := range []string{"IssuerKeyList", "SDCredentialList", "PresentationPolicyList"} {
		list := new(unstructured.UnstructuredList)
		list.SetGroupVersionKind(v1alpha1.GroupVersion.WithKind(kind))
		w.check(cluster.Client.List(w.Context(), list, client.InNamespace(w.home)))
		for _, item := range list.Items {
			text += fmt.Sprintln(item.Object["status"])
		}
	}
	return text
}
