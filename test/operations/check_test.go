package operations

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/check"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/services"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A maker makes manifests that are mostly right, with each kind of mistake now and then.
type maker struct{ *rand.Rand }

func (m maker) oneOf(texts ...string) string { return texts[m.IntN(len(texts))] }

// seldom returns usual but for one time in eight.
func (m maker) seldom(usual string, others ...string) string {
	if m.IntN(8) > 0 {
		return usual
	}
	return m.oneOf(others...)
}

func (m maker) someOf(texts ...string) string {
	return strings.Join(slices.DeleteFunc(texts, func(string) bool { return m.IntN(3) == 0 }), ", ")
}

func (m maker) rule() string {
	term := func() string {
		return m.oneOf("claims.team == 'shop'", "claims['team'] != ''", "'refund' in claims.roles", "claims.roles[0] == 'read'", "claims.address.city == 'Bonn'",
			"!has(claims.address.zip)", "claims.?tier.orValue('') != 'iron'", "request.method == 'GET'", "request.path.startsWith('/refunds')", "size(claims) > 7", "true")
	}
	return term() + m.oneOf(" && ", " || ") + term()
}

// manifests has a key's namespace and a tenant's, whose names start with prefix.
func (m maker) manifests(prefix string) string {
	var out strings.Builder
	add := func(version, kind, metadata, rest string, args ...any) {
		fmt.Fprintf(&out, "---\n{apiVersion: %s, kind: %s, metadata: {%s}, %s}\n", version, kind, metadata, fmt.Sprintf(rest, args...))
	}
	const ours = "sdjwt.dev/v1alpha1"
	in := func(name string) string { return "name: " + name + ", namespace: " + prefix }
	add("v1", "Namespace", "name: "+prefix+"-keys", "")
	add("v1", "Namespace", "name: "+prefix+", labels: {tier: "+m.seldom("gold", "iron")+"}", "")
	add("v1", "Secret", in("tiers")+", labels: {sdjwt.dev/use: "+m.seldom("claims", "other")+"}", "stringData: {tier: %s}", m.oneOf("gold", "iron"))
	for _, key := range []string{"corp", "other"} {
		add(ours, "IssuerKey", in(key)+"-keys", "spec: {statusList: {enabled: %s}, grants: [{%s, %s}]}", m.seldom("true", "false"),
			m.oneOf("namespaces: ["+prefix+"]", "namespaceSelector: {matchLabels: {tier: gold}}"), m.seldom("", "types: [workload]", `rule: "claims.team == 'shop'"`))
	}
	key := func() string {
		return "issuerKeyRef: {name: " + m.seldom("corp", "other") + ", namespace: " + prefix + "-keys}"
	}
	for i := range 4 {
		add(ours, "PresentationPolicy", in(fmt.Sprint("p", i)), `spec: {issuers: [{%s, %s}], audience: "https://p%d.%s.svc", rule: %q, requiredClaims: [%s], headers: {%s}, %s}`,
			key(), m.seldom("", "namespaces: ["+prefix+"]", "namespaces: [other]"), i, prefix, m.seldom(m.rule(), "true", "true", "claims."),
			m.seldom("", "team", "address.city", `"roles[?@=='refund']"`), m.seldom(m.oneOf("", "X-Team: team", "X-City: address.city"), `X-Role: "roles[1]"`, "X-Address: address"),
			m.seldom("", "types: [workload]", "statusCheck: Required", "keyBinding: {required: false}"))
	}
	for i := range 4 {
		var list []string
		for j := range 4 {
			list = append(list, fmt.Sprintf(`{url: "https://%s.%s.svc:8080", port: %d, proof: SingleUse, disclose: [%s]}`, m.seldom(fmt.Sprint("p", j), fmt.Sprint("q", j)), prefix, 9001+j,
				m.seldom(m.someOf("team", "sub", m.oneOf("roles", `"roles[0]"`), `"roles[1]"`, "address.city", "address.zip"), `"*"`, "tier")))
		}
		add(ours, "SDCredential", in(fmt.Sprint("c", i)), `spec: {%s, type: %s, serviceAccountName: orders, claims: {team: %s, roles: [read, %s], address: {city: Bonn, zip: "1"}},`+
			` claimsFrom: [%s], disclosable: [%s], services: [%s], %s}`, key(), m.seldom("workload", "device"), m.seldom("shop", "sales"), m.oneOf("refund", "write"),
			m.oneOf("", "{claim: tier, secretKeyRef: {name: tiers, key: tier}}"), m.oneOf(`"*"`, `"*", "address.*", "roles[*]"`, `"address.*"`), strings.Join(list, ", "),
			m.seldom("", "holder: {binding: None}", "batchSize: 2", "duration: 400d"))
	}
	return out.String()
}

func runCheck(t *testing.T, manifests string, flags ...string) (report check.Report) {
	command := exec.Command(programs.Current(t, "sdjwt"), append([]string{"check", "-o", "json"}, flags...)...)
	command.Stdin = strings.NewReader(manifests)
	output, err := command.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 1 {
		t.Fatalf("some calls should fail; got %#v", err)
	}
	must(t, json.Unmarshal(output, &report))
	return report
}

func TestCheckGivesTheVerdictsOfARealCluster(t *testing.T) {
	s := newSite(t, testcluster.Root())
	var manifests string
	for seed := range uint64(12) {
		manifests += maker{rand.New(rand.NewPCG(seed, 23))}.manifests(fmt.Sprint("seed-", seed))
	}
	s.kubectl.Input(manifests).Run(t, "create", "-f", "-")
	s.run(current(t), "controller")
	c := &realCluster{site: s, secrets: map[string]map[string][]byte{}}
	c.awaitCredentials()
	c.verifier = s.run(current(t), "verifier")
	testcluster.Eventually(t, serves(c.verifier.url+"/v1/guard/seed-0/p0", "headers"))

	requests := []string{"--request", "GET /orders", "--request", "POST /refunds"}
	report, seen, taken := runCheck(t, manifests, requests...), map[check.Verdict]int{}, 0
	for _, call := range report.Calls {
		seen[call.Verdict]++
		verdict, headers := c.call(call, nil)
		if verdict != call.Verdict {
			t.Errorf("%s gets %s from %s for %s; check says %s: %v", call.Credential, verdict, call.URL, call.Request, call.Verdict, call.Cause)
		}
		if taken += len(call.Unneeded); len(call.Unneeded) > 0 {
			if lean, leanHeaders := c.call(call, call.Unneeded); lean != verdict || leanHeaders != headers {
				t.Errorf("%s at %s: without %v, %s %s becomes %s %s", call.Credential, call.URL, call.Unneeded, verdict, headers, lean, leanHeaders)
			}
		}
	}
	t.Logf("verdicts: %v; paths taken away: %d", seen, taken)
	for _, verdict := range []check.Verdict{"Valid", "NoPolicy", "NotGranted", "InvalidSpec", "SourceMissing", "PolicyInvalid", "UntrustedIssuer", "ClaimMissing", "RuleFailed"} {
		if seen[verdict] == 0 || taken < 100 {
			t.Errorf("the seeds give no %s, or take too little away", verdict)
		}
	}

	// With no request, and with what kubectl lists, which has no Secret, a verdict that is given must hold for each request.
	live := s.kubectl.Run(t, "get", "issuerkeys,sdcredentials,presentationpolicies", "-A", "-o", "yaml")
	for _, call := range runCheck(t, live).Calls {
		for _, known := range report.Calls {
			if known.Credential == call.Credential && known.URL == call.URL && (call.Verdict == check.Valid && known.Fails() || call.Fails() && !known.Fails()) {
				t.Errorf("%s at %s: check guesses %s, and %s gets %s", call.Credential, call.URL, call.Verdict, known.Request, known.Verdict)
			}
		}
	}
}

// A realCluster makes calls from what the controller has written.
type realCluster struct {
	*site
	verifier *process
	notReady map[string]check.Verdict
	secrets  map[string]map[string][]byte
	policies v1alpha1.PresentationPolicyList
}

// awaitCredentials waits until each is issued, or stopped by a fault of its own.
func (c *realCluster) awaitCredentials() {
	var list v1alpha1.SDCredentialList
	testcluster.Eventually(c, func() error {
		must(c, c.Client.List(c.Context(), &list))
		c.notReady = map[string]check.Verdict{}
		for _, credential := range list.Items {
			switch ready := meta.FindStatusCondition(credential.Status.Conditions, v1alpha1.ConditionReady); {
			case ready == nil || ready.Reason == v1alpha1.ReasonIssuerNotReady:
				return fmt.Errorf("%s has the condition %v", credential.Name, ready)
			case ready.Status != metav1.ConditionTrue && credential.Status.KeyID == "":
				c.notReady[client.ObjectKeyFromObject(&credential).String()] = check.Verdict(ready.Reason)
			}
		}
		return nil
	})
	for _, credential := range list.Items {
		if name := client.ObjectKeyFromObject(&credential).String(); c.notReady[name] == "" {
			c.secrets[name] = c.secret(credential.Namespace, credential.Name)
		}
	}
	must(c, c.Client.List(c.Context(), &c.policies))
}

// call goes to the verifier as a guard does. It takes only the caller, the URL and the request from what check said.
func (c *realCluster) call(call check.Call, without []string) (_ check.Verdict, headers string) {
	if reason := c.notReady[call.Credential]; reason != "" {
		return reason, ""
	}
	secret := c.secrets[call.Credential]
	list, err := services.Parse(secret[mount.ServicesFile])
	must(c, err)
	service := list[slices.IndexFunc(list, func(s services.Service) bool { return s.URL == call.URL })]
	i := slices.IndexFunc(c.policies.Items, func(p v1alpha1.PresentationPolicy) bool { return p.Spec.Audience == service.Audience })
	if i < 0 {
		return check.NoPolicy, ""
	}
	credential, err := sdjwt.ReceiveUnverified(string(secret["credential"]), sdjwt.FormatVC)
	must(c, err)
	options := sdjwt.PresentOptions{Disclose: slices.DeleteFunc(service.Disclose, func(path string) bool { return slices.Contains(without, path) })}
	if jwk := secret["holder.jwk"]; jwk != nil {
		options.Key, err = sdjwt.ParsePrivateKey(jwk)
		must(c, err)
		options.Audience, options.Now = service.Audience, time.Now()
	}
	presentation, err := credential.Present(options)
	if err != nil {
		return v1alpha1.ReasonInvalidSpec, ""
	}
	return c.ask(client.ObjectKeyFromObject(&c.policies.Items[i]).String(), call.Request, presentation)
}

func (c *realCluster) ask(policy, request, presentation string) (_ check.Verdict, headers string) {
	question, err := http.NewRequestWithContext(c.Context(), http.MethodPost, c.verifier.url+"/v1/guard/"+policy, nil)
	must(c, err)
	method, target, _ := strings.Cut(request, " ")
	question.Header = http.Header{"Authorization": {"Bearer " + presentation}, guardapi.MethodHeader: {method}, guardapi.PathHeader: {target}}
	text, err := bodyOf(http.DefaultClient.Do(question)) //nolint:bodyclose // bodyOf closes it
	var answer struct {
		guardapi.Answer
		Reason check.Verdict
	}
	if must(c, errors.Join(err, json.Unmarshal([]byte(text), &answer))); answer.Allow {
		return check.Valid, fmt.Sprint(answer.Headers)
	}
	return answer.Reason, ""
}
