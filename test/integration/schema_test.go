package integration

import (
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"
)

func create(t *testing.T, kind, spec string) (*unstructured.Unstructured, error) {
	t.Helper()
	object := &unstructured.Unstructured{}
	manifest := "{apiVersion: sdjwt.dev/v1alpha1, kind: " + kind + ", metadata: {generateName: x-, namespace: default}, spec: {" + spec + "}}"
	if err := yaml.Unmarshal([]byte(manifest), object); err != nil {
		t.Fatal(err)
	}
	return object, cluster.Client.Create(t.Context(), object, client.FieldValidation("Strict"))
}

func TestSchema(t *testing.T) {
	t.Parallel()
	const ref, trust = "issuerKeyRef: {name: k}, ", "issuers: [{issuerKeyRef: {name: k}}], audience: a, "
	for kind, cases := range map[string]map[string]string{ // spec: the refusal, or "" for none
		"IssuerKey": {
			"":                                       "",
			"rotation: {every: 0s}":                  "",
			"format: sd-jwt, typ: a+sd-jwt":          "",
			"grants: [{namespaceSelector: {}}]":      "",
			"holders: Pods":                          "",
			"holders: Pods, format: sd-jwt":          "sd-jwt-vc only",
			"keyStore: v, import: {secretName: a}":   "either imported or in a key store",
			"algorithm: HS256":                       "Unsupported value",
			"typ: a+sd-jwt":                          "this format fixes its typ",
			"format: sd-jwt, typ: StatusList+JWT":    "another kind of JWT",
			"format: ebsi, issuer: 'https://x'":      "needs a DID",
			"rotation: {every: 90days}":              "must be a duration",
			"rotation: {every: 9s}":                  "10s at least",
			"rotation: {publishAhead: -1m}":          "must be a duration",
			"maxDuration: 0d":                        "10s at least",
			"grants: [{types: [a]}]":                 "either namespaces or namespaceSelector",
			"grants: [{namespaces: [a], types: []}]": "at least 1 items",
		},
		"SDCredential": {
			ref + "holder: {binding: Pod}":                                          "needs the service account",
			ref + "podClaims: [name]":                                               "needs the binding Pod",
			ref + forPods + "podClaims: [ip]":                                       "Unsupported value",
			ref + "duration: 10s, renewBefore: 5s":                                  "",
			ref + "duration: 1.5d, renewBefore: 18h":                                "",
			ref + "duration: 2d12h, renewBefore: 1d6h":                              "",
			ref + "duration: 2d12h, renewBefore: 1d6h1s":                            "half of duration",
			ref + "renewBefore: 13h":                                                "half of duration",
			ref + "renewBefore: 0s":                                                 "1s at least",
			ref + "duration: 9s":                                                    "10s at least",
			ref + "duration: 24hours":                                               "must be a duration",
			ref + "duration: ''":                                                    "must be a duration",
			ref + "duration: 3600":                                                  "must be of type string",
			ref + "batchSize: 101":                                                  "less than or equal to 100",
			ref + "claims: [a]":                                                     "must be of type object",
			ref + "decoys: {count: 1, padTo: 4}":                                    "either count or padTo",
			ref + "holder: {binding: Provided}":                                     "needs either publicKey or did",
			ref + "holder: {publicKey: {kty: EC}}":                                  "needs either publicKey or did",
			ref + "secretName: Not_A_Name":                                          "should match",
			ref + "claimsFrom: [{claim: a}]":                                        "either secretKeyRef or configMapKeyRef",
			ref + "disclosable: ['" + strings.Repeat("a", 513) + "']":               "512",
			ref + "claimsFrom: [{claim: exp, secretKeyRef: {name: a, key: b}}]":     "operator alone writes",
			ref + "batchSize: 2, holder: {binding: Provided, publicKey: {kty: EC}}": "share no holder key",
			"type: a": "issuerKeyRef: Required",

			ref + "services: [{url: 'https://a.b.svc:8080/v1', port: 9001, proof: Connection}, {url: 'h2c://[::1]', port: 9002}]": "",
			ref + "services: [{url: 'https://a', port: 9001}, {url: 'https://b', port: 9001}]":                                    "Duplicate value",
			ref + "services: [{url: 'a.b.svc', port: 9001}]":                                                                      "must start with https://",
			ref + "services: [{url: 'https://:80', port: 9001}]":                                                                  "and a host",
			ref + "services: [{url: 'https://a:http', port: 9001}]":                                                               "and a host",
			ref + "services: [{url: 'https://me:pw@a', port: 9001}]":                                                              "have no user",
			ref + "services: [{url: 'https://a', port: 80}]":                                                                      "greater than or equal to 1024",
			ref + "services: [{url: 'https://a', port: 9001, header: Cookie}]":                                                    "Unsupported value",
			ref + "services: [{url: 'http://a', port: 9001, proof: Connection}]":                                                  "Connection needs TLS",
			ref + "holder: {binding: None}, services: [{url: 'https://a', port: 9001, proof: Connection}]":                        "has no key",
		},
		"PresentationPolicy": {
			trust + "leeway: 5m, keyBinding: {maxAge: 1h}":                          "",
			"issuers: [{issuer: a, discover: true}], keyBinding: {required: false}": "",
			trust + "secretName: s, serviceNames: [a, b]":                           "",
			trust + "secretName: s, serviceNames: [a.kube-system]":                  "should match",
			trust + "secretName: s, serviceNames: ['*']":                            "should match",
			trust + "serviceNames: [a]":                                             "set secretName too",
			trust + "leeway: 301s":                                                  "5m at most",
			trust + "keyBinding: {maxAge: 1d}":                                      "from 1s to 1h",
			trust + "user: {name: sub}":                                             "singleUse to false",
			"issuers: [{issuerKeyRef: {name: k}}]":                                  "needs an audience",
			"issuers: [], audience: a":                                              "at least 1 items",
			"issuers: [{issuer: a}], audience: a":                                   "exactly one of",
			"issuers: [{discover: true}], audience: a":                              "needs issuer",
			"issuers: [{issuerKeyRef: {name: k}, format: ebsi}], audience: a":       "brings its own",

			"audience: a, issuers: [{issuer: a, caBundle: c, subjects: [CN=a], statusSubjects: [CN=b], maxStatusAge: 2d, expiry: Optional}]": "",

			"audience: a, issuers: [{issuer: a, discover: true, subjects: [CN=a]}]":       "need caBundle",
			"audience: a, issuers: [{issuer: a, discover: true, statusSubjects: [CN=a]}]": "need caBundle",
			"audience: a, issuers: [{issuer: a, caBundle: c, subjects: []}]":              "at least 1 items",
			"audience: a, issuers: [{issuer: a, discover: true, maxStatusAge: 0s}]":       "1s at least",
			"audience: a, issuers: [{issuer: a, discover: true, expiry: Never}]":          "Unsupported value",
		},
	} {
		for spec, want := range cases {
			_, err := create(t, kind, spec)
			if want == "" && err != nil || want != "" && (err == nil || !strings.Contains(err.Error(), want)) {
				t.Errorf("%s {%s}: got %v, want %q", kind, spec, err, want)
			}
		}
	}
}

func TestWhatCannotBeChanged(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ kind, spec, patch, want string }{
		{"IssuerKey", "", `{"spec":{"format":"sd-jwt"}}`, "a key signs one format"},
		{"IssuerKey", "format: sd-jwt", `{"spec":null}`, "a key signs one format"},
		{"SDCredential", "issuerKeyRef: {name: k}, state: Revoked", `{"spec":{"state":"Suspended"}}`, "revocation is final"},
		{"SDCredential", "issuerKeyRef: {name: k}, state: Revoked", `{"spec":{"state":null}}`, "revocation is final"},
	} {
		object, err := create(t, c.kind, c.spec)
		if err != nil {
			t.Fatal(err)
		}
		err = cluster.Client.Patch(t.Context(), object, client.RawPatch(types.MergePatchType, []byte(c.patch)))
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.patch, err, c.want)
		}
	}
}
