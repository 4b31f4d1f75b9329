package check_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/check"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A scene is a key, a credential and a policy that work together. Each field has more members of
// a spec, and replaces one of the same name.
type scene struct {
	key, credential, policy string
	disclose                string
	others                  string // further documents
	request                 string
}

// text puts the credential's disclose on line 9, and the policy's own members on line 15.
func (s scene) text() string {
	return fmt.Sprintf(`---
{apiVersion: sdjwt.dev/v1alpha1, kind: IssuerKey, metadata: {name: corp, namespace: keys},
 spec: {<<: {grants: [{namespaces: [shop]}]}, %s}}
---
{apiVersion: sdjwt.dev/v1alpha1, kind: SDCredential, metadata: {name: orders},
 spec: {<<: {issuerKeyRef: {name: corp, namespace: keys}, type: workload, serviceAccountName: orders,
   claims: {team: shop, roles: [read, refund], address: {city: Bonn, zip: confidential}},
   services: [{url: "https://payments.shop.svc:8080", port: 9001,
     disclose: [%s]}]},
  %s}}
---
{apiVersion: sdjwt.dev/v1alpha1, kind: PresentationPolicy, metadata: {name: payments},
 spec: {<<: {issuers: [{issuerKeyRef: {name: corp, namespace: keys}}], audience: "https://payments.shop.svc",
   secretName: payments-policy, serviceNames: [payments]},
  %s}}
---
%s`, s.key, s.disclose, s.credential, s.policy, s.others)
}

func checkText(t testing.TB, text, request string) (*check.Report, error) {
	var m check.Manifests
	if err := errors.Join(m.Add(t.Context(), "f.yaml", []byte(text), "shop")...); err != nil {
		return nil, err
	}
	o := check.Options{ClusterDomain: "cluster.local", Now: time.Unix(1_800_000_000, 0)}
	if method, target, given := strings.Cut(request, " "); given {
		o.Requests = []policy.Call{{Method: method, Target: target}}
	}
	report, err := check.Run(t.Context(), &m, o)
	if err != nil {
		t.Fatalf("%v in\n%s", err, text)
	}
	return report, nil
}

func (s scene) check(t *testing.T) *check.Report {
	t.Helper()
	report, err := checkText(t, s.text(), s.request)
	if err != nil {
		t.Fatal(err)
	}
	if text, _ := json.Marshal(report); strings.Contains(string(text), "confidential") {
		t.Errorf("a claim's value is in %s", text)
	}
	return report
}

const (
	fromSecret = "claimsFrom: [{claim: tier, secretKeyRef: {name: tiers, key: orders}}]"
	secret     = "{apiVersion: v1, kind: Secret, metadata: {name: tiers, labels: {sdjwt.dev/use: claims}}, stringData: {orders: confidential}}"
	forPods    = "holder: {binding: Pod}, podClaims: [name, images]"
	byLabel    = "grants: [{namespaceSelector: {matchLabels: {tier: gold}}}]"
	refunds    = `rule: "claims.team == 'shop' && (request.method == 'GET' || claims.roles.exists(r, r == 'refund'))"`
)

func TestVerdictsAndTheirCauses(t *testing.T) {
	for name, c := range map[string]struct {
		scene
		verdict, cause string
	}{
		"all is well":                  {scene{disclose: "team", policy: `rule: "claims.team == 'shop'"`}, "Valid", ""},
		"a key of the holder's own":    {scene{credential: "holder: {binding: Provided, did: 'did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK'}"}, "Valid", ""},
		"a status entry is required":   {scene{policy: "statusCheck: Required"}, "Valid", ""},
		"and the key gives none":       {scene{policy: "statusCheck: Required", key: "statusList: {enabled: false}"}, "StatusUnknown", "(f.yaml:15)"},
		"no grant":                     {scene{key: "grants: [{namespaces: [other]}]"}, "NotGranted", "f.yaml:6: SDCredential shop/orders: IssuerKey keys/corp: no grant serves the namespace shop; change the spec, or ask the key's owner for a grant (f.yaml:3)"},
		"a claim is not granted":       {scene{key: `grants: [{namespaces: [shop], rule: "claims.team == 'sales'"}]`}, "NotGranted", "grants[0]: the rule is false"},
		"no key":                       {scene{credential: "issuerKeyRef: {name: corp}"}, "IssuerNotReady", "f.yaml:10: SDCredential shop/orders: the IssuerKey shop/corp is not among the files"},
		"a grant does not compile":     {scene{key: `grants: [{namespaces: [shop], rule: "claims."}]`}, "IssuerNotReady", "f.yaml:3: IssuerKey keys/corp: spec.grants[0].rule: line 1"},
		"past the default maxDuration": {scene{credential: "duration: 366d"}, "InvalidSpec", "f.yaml:10: SDCredential shop/orders: spec.duration"},
		"a misspelt path":              {scene{disclose: "taem"}, "InvalidSpec", `f.yaml:9: SDCredential shop/orders: spec.services[0].disclose: path "taem" matches no claim`},
		"a label of the operator's":    {scene{credential: "secretTemplate: {labels: {sdjwt.dev/use: a}}"}, "InvalidSpec", "f.yaml:10: SDCredential shop/orders: spec.secretTemplate"},
		"revoked":                      {scene{credential: "state: Revoked"}, "Revoked", "f.yaml:10"},
		"another audience":             {scene{policy: "audience: other"}, "NoPolicy", `f.yaml:8: no PresentationPolicy among the files has the audience "https://payments.shop.svc"`},
		"another key is trusted":       {scene{policy: "issuers: [{issuerKeyRef: {name: other}}]"}, "UntrustedIssuer", "no entry of its issuers names the IssuerKey keys/corp"},
		"a partner is trusted":         {scene{policy: "issuers: [{issuer: 'https://partner.invalid', discover: true}]"}, "UntrustedIssuer", "no entry"},
		"a required claim":             {scene{policy: "requiredClaims: [team]"}, "ClaimMissing", "f.yaml:9: PresentationPolicy shop/payments (f.yaml:15) refuses shop/orders: the claim team is required; disclose it; disclose leaves out team"},
		"a misspelt claim in a rule":   {scene{disclose: "team", policy: `rule: "claims.taem == 'shop'"`}, "RuleFailed", "the credential has no taem"},
		"a rule does not compile":      {scene{policy: `rule: "claims.team =="`}, "PolicyInvalid", "f.yaml:15: PresentationPolicy shop/payments: spec.rule: line 1, column"},
		"no binding":                   {scene{credential: "holder: {binding: None}"}, "KeyBindingMissing", "key binding is required"},

		"the request decides":      {scene{disclose: "team", policy: refunds}, "DependsOnRequest", "f.yaml:15: the rule reads the request"},
		"a request that passes":    {scene{disclose: "team", policy: refunds, request: "GET /"}, "Valid", ""},
		"a request that does not":  {scene{disclose: "team", policy: refunds, request: "POST /"}, "RuleFailed", "disclose leaves out roles"},
		"every request passes":     {scene{disclose: "team, roles", policy: refunds}, "Valid", ""},
		"no request would pass":    {scene{disclose: "roles", policy: refunds}, "RuleFailed", "disclose leaves out team"},
		"a guard gives a request":  {scene{policy: `rule: "request != null"`}, "Valid", ""},
		"an ambiguous path":        {scene{policy: `rule: "request.path != '/admin'"`, request: "GET /a/../admin"}, "RuleFailed", "the rule reads the request"},
		"a Secret among the files": {scene{credential: fromSecret, disclose: "tier", policy: `rule: "claims.tier.startsWith('conf')"`, others: secret}, "Valid", ""},
		"that has no label":        {scene{credential: fromSecret, others: strings.Replace(secret, "sdjwt.dev/use", "use", 1)}, "SourceMissing", "lacks the label"},
		"that lacks the entry":     {scene{credential: fromSecret, others: strings.Replace(secret, "orders:", "other:", 1)}, "SourceMissing", `no entry "orders"`},
		"that is encrypted":        {scene{credential: fromSecret, others: strings.Replace(secret, "stringData", "sops: {}, data", 1)}, "Unknown", "not among the files"},

		"an absent Secret":            {scene{credential: fromSecret}, "Unknown", "f.yaml:10: SDCredential shop/orders: the claim tier comes from the Secret tiers, which is not among the files"},
		"that a rule reads":           {scene{credential: fromSecret, disclose: "tier", policy: `rule: "claims.tier == 'gold'"`}, "Unknown", "Secret tiers"},
		"that a grant reads":          {scene{credential: fromSecret, key: `grants: [{namespaces: [shop], rule: "claims.tier == 'gold'"}]`}, "Unknown", "Secret tiers"},
		"with JSON of some shape":     {scene{credential: strings.Replace(fromSecret, "claim: tier", "claim: tier, json: true", 1), disclose: "tier", policy: "requiredClaims: [tier.level]"}, "Unknown", "Secret tiers"},
		"whose claim is withheld":     {scene{credential: fromSecret, policy: `rule: "claims.tier == 'gold'"`}, "RuleFailed", "disclose leaves out tier"},
		"beside a claim that fails":   {scene{credential: fromSecret, disclose: "tier, team", policy: `rule: "claims.tier == 'gold' && claims.team == 'sales'"`}, "RuleFailed", "the rule is false"},
		"a pod's name is required":    {scene{key: "holders: Pods", credential: forPods, disclose: "pod.name", policy: "requiredClaims: [pod.name]"}, "Valid", ""},
		"a pod's name is compared":    {scene{key: "holders: Pods", credential: forPods, disclose: "pod", policy: `rule: "claims.pod.name == 'pod'"`}, "Unknown", "differs from pod to pod"},
		"a pod's images are filtered": {scene{key: "holders: Pods", credential: forPods, disclose: "pod", policy: `requiredClaims: ["pod.images[?@=='a']"]`}, "Unknown", "differs from pod to pod"},
		"the install's URL":           {scene{policy: `rule: "claims.iss.startsWith('https://')"`}, "Unknown", "depends on the install"},
		"which the key states":        {scene{policy: `rule: "claims.iss.startsWith('https://')"`, key: "issuer: 'https://corp.invalid'"}, "Valid", ""},
		"the key as an outsider":      {scene{policy: "issuers: [{issuer: 'https://sdjwt.invalid/keys/corp', discover: true}]"}, "Unknown", "as an outside issuer"},
		"an absent Namespace":         {scene{key: byLabel}, "Unknown", "f.yaml:3: the grants select namespaces by label, and the Namespace shop is not among the files"},
		"one with the label":          {scene{key: byLabel, others: "{apiVersion: v1, kind: Namespace, metadata: {name: shop, labels: {tier: gold}}}"}, "Valid", ""},
		"one without":                 {scene{key: byLabel, others: "{apiVersion: v1, kind: Namespace, metadata: {name: shop}}"}, "NotGranted", "no grant serves"},
		"the label that all have":     {scene{key: "grants: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: shop}}}]"}, "Valid", ""},
	} {
		t.Run(name, func(t *testing.T) {
			call := c.check(t).Calls[0]
			if string(call.Verdict) != c.verdict || (call.Cause == nil) != (c.cause == "") || !strings.Contains(fmt.Sprint(call.Cause), c.cause) {
				t.Errorf("got %s: %v\nwant %s: %s", call.Verdict, call.Cause, c.verdict, c.cause)
			}
		})
	}
}

func TestEveryFormatIsChecked(t *testing.T) {
	for _, format := range append(sdjwt.Formats(), sdjwt.FormatJWT) {
		s, team := scene{key: "format: " + string(format), credential: "type: null", disclose: "team, roles"}, "team"
		switch format {
		case sdjwt.FormatVC, sdjwt.FormatVC2023:
			s.credential = ""
		case sdjwt.FormatW3C:
			team = "credentialSubject.team"
		case sdjwt.FormatEBSI:
			s.credential, team = "serviceAccountName: null", "vc.credentialSubject.team"
		case sdjwt.FormatJWT:
			s.credential += `, holder: {binding: None}, claims: {team: shop, roles: [], aud: "https://payments.shop.svc"}`
			s.policy = "keyBinding: {required: false}, "
		}
		s.policy += "requiredClaims: [" + team + "]"
		if call := s.check(t).Calls[0]; call.Verdict != check.Valid || fmt.Sprint(call.Unneeded) != "[roles]" {
			t.Errorf("%s: got %+v, %v", format, call, call.Cause)
		}
	}
}

func TestWhatIsDisclosedAndNeverRead(t *testing.T) {
	const deep = `disclosable: ["*", "address.*", "roles[*]"]`
	for name, c := range map[string]struct {
		scene
		unneeded, note string
	}{
		"nothing is read":         {scene{disclose: "team, roles, team"}, "[team roles]", "f.yaml:9: shop/payments never reads team, roles"},
		"each way to read":        {scene{disclose: "team, roles, address, sub", policy: `headers: {X-Team: team}, logClaims: [roles], trialRule: "has(claims.address)", issuers: [{issuerKeyRef: {name: corp, namespace: keys}, namespaces: [shop]}]`}, "[]", ""},
		"a user":                  {scene{disclose: "team, roles, sub", policy: "user: {name: sub, groups: roles}, keyBinding: {singleUse: false}"}, "[team]", "never reads team"},
		"other spellings":         {scene{disclose: "team, roles, address, sub", policy: `rule: "claims['team'] != '' && 'roles' in claims && claims.?sub.hasValue()"`}, "[address]", "never reads address"},
		"a member":                {scene{credential: deep, disclose: "address.city, address.zip", policy: `rule: "claims.address.city != ''"`}, "[address.zip]", "never reads address.zip"},
		"that brings another":     {scene{disclose: "address.zip", policy: `rule: "claims.address.city != ''"`}, "[]", ""},
		"that brings its parent":  {scene{credential: deep, disclose: "address.zip", policy: `rule: "!has(claims.address.city)"`}, "[]", "reads address.city, which disclose leaves out"},
		"an element moves others": {scene{credential: deep, disclose: `"roles[0]", "roles[1]"`, policy: `headers: {X-Role: "roles[1]"}`}, "[]", ""},
		"a wildcard":              {scene{disclose: `"*"`, policy: "requiredClaims: [team, sub]"}, "[]", "* also shows address, iat, roles, which shop/payments never reads"},
		"an empty header":         {scene{policy: "headers: {X-Team: team}"}, "[]", "reads team, which disclose leaves out"},
		"a misspelt header":       {scene{policy: "headers: {X-Team: taem}"}, "[]", "reads taem for a header"},
		"all of claims":           {scene{disclose: "team", policy: `rule: "size(claims) > 1"`}, "[]", "f.yaml:15: PresentationPolicy shop/payments takes all of claims"},
		"a computed name":         {scene{disclose: "team", policy: `rule: "['team'].all(n, claims[n] != '')"`}, "[]", "takes all of claims"},
		"a filter from the root":  {scene{disclose: "team, roles", policy: `headers: {X-Role: "roles[?$.team=='shop']"}`}, "[]", "takes all of claims"},
		"no certificate":          {scene{policy: "serviceNames: [other]"}, "[]", "f.yaml:15: serviceNames lacks the Service of https://payments.shop.svc:8080"},
	} {
		t.Run(name, func(t *testing.T) {
			call := c.check(t).Calls[0]
			if call.Verdict != check.Valid || fmt.Sprint(call.Unneeded) != c.unneeded || (call.Notes == nil) != (c.note == "") || !strings.Contains(fmt.Sprint(call.Notes), c.note) {
				t.Errorf("got %s %v, %v\nwant %s, %s", call.Verdict, call.Unneeded, call.Notes, c.unneeded, c.note)
			}
		})
	}
}

func TestAClaimThatIsOnlyLoggedIsNoCauseOfARefusal(t *testing.T) {
	call := scene{disclose: "team", policy: `rule: "claims.team == 'other'", logClaims: [sub]`}.check(t).Calls[0]
	if call.Verdict != "RuleFailed" || strings.Contains(fmt.Sprint(call.Cause), "leaves out") {
		t.Errorf("got %s, %v", call.Verdict, call.Cause)
	}
}

func TestAuditLetsARefusedCallThrough(t *testing.T) {
	report := scene{policy: "mode: Audit, requiredClaims: [team]"}.check(t)
	if report.Calls[0].Verdict != "ClaimMissing" || report.Failures() != 0 || !strings.Contains(report.Table(), "ClaimMissing (Audit lets it through)") {
		t.Error(report.Table())
	}
	if report = (scene{policy: "mode: Audit", credential: "state: Suspended"}).check(t); report.Failures() != 1 {
		t.Error(report.Table())
	}
}

func TestPoliciesThatShareAnAudience(t *testing.T) {
	const twin = `{apiVersion: sdjwt.dev/v1alpha1, kind: PresentationPolicy, metadata: {name: twin, namespace: other},
 spec: {issuers: [{issuerKeyRef: {name: corp}}], audience: "https://payments.shop.svc", secretName: twin, serviceNames: [payments]}}`
	for policy, want := range map[string]int{"": 1, "serviceNames: null": 2} {
		if calls := (scene{policy: policy, others: twin}).check(t).Calls; len(calls) != want || calls[0].Policy != "shop/payments" {
			t.Errorf("%q: got %+v", policy, calls)
		}
	}
}

func TestProblems(t *testing.T) {
	pods := func(kind, place, labels string) string {
		return "{apiVersion: v1, kind: " + kind + ", metadata: {name: web}, " + fmt.Sprintf(place, "metadata: {labels: {"+labels+"}}") + "}"
	}
	for want, s := range map[string]scene{
		"": {others: pods("Deployment", "spec: {template: {%s}}", "sdjwt.dev/credential: orders, sdjwt.dev/guard: payments-policy")},
		`f.yaml:17: Deployment shop/web: the label sdjwt.dev/guard names the Secret "payments", and no PresentationPolicy`: {others: pods("Deployment", "spec: {template: {%s}}", "sdjwt.dev/guard: payments")},
		`CronJob shop/web: the label sdjwt.dev/credential names the Secret "payments-policy", and no SDCredential`:         {others: pods("CronJob", "spec: {jobTemplate: {spec: {template: {%s}}}}", "sdjwt.dev/credential: payments-policy")},
		"Pod other/web: the label sdjwt.dev/credential":                                                                    {others: "{apiVersion: v1, kind: Pod, metadata: {name: web, namespace: other, labels: {sdjwt.dev/credential: orders}}}"},
		"the SDCredential orders writes the Secret orders too":                                                             {policy: "secretName: orders"},
		"f.yaml:15: PresentationPolicy shop/payments: spec.trialRule: line 1":                                              {policy: "trialRule: '1 +'"},
		"f.yaml:15: PresentationPolicy shop/payments: spec.rule: line 1":                                                   {policy: "rule: '1 +', audience: uncalled"},
		"SDCredential shop/orders: IssuerKey keys/corp: no grant serves":                                                   {key: "grants: []", credential: "services: []"},
	} {
		if got := s.check(t).Problems; len(got) != min(len(want), 1) || !strings.Contains(fmt.Sprint(got), want) {
			t.Errorf("got %v, want %s", got, want)
		}
	}
}

func TestWhatAnAPIServerWouldRefuseIsBadInput(t *testing.T) {
	const head = "{apiVersion: sdjwt.dev/v1alpha1, kind: IssuerKey, "
	for want, s := range map[string]scene{
		"f.yaml:15: PresentationPolicy shop/payments: spec.requiredClaim: unknown field": {policy: "requiredClaim: [team]"},
		"f.yaml:3: IssuerKey keys/corp: spec.algorithm: Unsupported value":               {key: "algorithm: none"},
		"f.yaml:10: SDCredential shop/orders: spec.renewBefore: Invalid value: must be":  {credential: "renewBefore: 13h"},
		"spec.batchSize: Invalid value":                                                  {credential: "batchSize: many"},
		"spec.podClaims[1]: Duplicate value":                                             {credential: "holder: {binding: Pod}, podClaims: [name, name]"},
		"this is a private key":                                                          {credential: "holder: {binding: Provided, publicKey: {d: confidential}}"},
		"metadata.name: Invalid value":                                                   {others: head + "metadata: {name: Corp}}"},
		" metadata.namepsace: unknown field":                                             {others: head + "metadata: {name: a, namepsace: b}}"}, //nolint:misspell // the typo is the test
		"metadata: it must have a name":                                                  {others: head + "spec: {}}"},
		"it differs from the one at f.yaml:2":                                            {others: head + "metadata: {name: corp, namespace: keys}}"},
		"shop/a: spec.x: unknown field":                                                  {others: "{kind: list, items: [" + head + "metadata: {name: a}, spec: {x: 1}}]}"},
		"the kind must be":                                                               {others: "{apiVersion: sdjwt.dev/v1alpha1, kind: SdCredential}"},
		"it needs apiVersion":                                                            {others: "{apiVersion: sdjtw.dev/v1alpha1, kind: SDCredential}"},
		"if this is a template, give the output of helm t":                               {others: "name: {{ .Values.name }}"},
	} {
		if _, err := checkText(t, s.text(), ""); !strings.Contains(fmt.Sprint(err), want) || strings.Contains(err.Error(), "confidential") {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestUsersTextStaysText(t *testing.T) {
	report := scene{credential: `claims: {"a\"]|<b>\e[2J\n": 1}`, disclose: `"['a\"]|<b>\\u001b[2J\\n']"`, request: "GET /\x1b[2J\t\"|"}.check(t)
	if table := report.Table(); strings.ContainsAny(table, "\x1b\t") {
		t.Errorf("%q", table)
	}
	const want = `  n0 -->|"#91;#39;a#34;#93;#124;#60;b#62;#92;u001b#91;2J#92;n#39;#93;<br>GET /#27;#91;2J#9;#34;#124;"| n1`
	if got := report.Mermaid(); got != "flowchart LR\n  n0([\"shop/orders\"])\n  n1[\"shop/payments\"]\n"+want {
		t.Error(got)
	}
}

func FuzzManifests(f *testing.F) {
	f.Add(scene{key: "holders: Pods", credential: forPods + ", " + fromSecret, disclose: "team, pod", policy: refunds, others: secret}.text())
	f.Add(`{"kind": "List", "items": [{"apiVersion": "sdjwt.dev/v1alpha1", "kind": "IssuerKey", "metadata": {"name": "a"}, "spec": null}]}`)
	f.Fuzz(func(t *testing.T, text string) {
		if report, err := checkText(t, text, ""); err == nil {
			for _, call := range report.Calls {
				if (call.Verdict == check.Valid) != (call.Cause == nil) || call.Cause != nil && call.Cause.Line < 1 {
					t.Errorf("got %+v", call)
				}
			}
		}
	})
}
