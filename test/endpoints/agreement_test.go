package endpoints

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

type object = map[string]any

func toJSON(value any) string {
	text, _ := json.Marshal(value)
	return string(text)
}

// A fault makes a good presentation, or its policy, bad in one way.
type fault struct {
	policy  func(*spec)
	issue   func(*sdjwt.IssueOptions)
	status  statuslist.Status
	present func(*sdjwt.PresentOptions)
	edit    func(string) string
	// reused is judged a second time, and only at the endpoints that have single use.
	reused bool
}

func faults(w *world) map[sdjwt.Reason]fault {
	type issue = sdjwt.IssueOptions
	forged := testissuer.NewKey(w)
	forged.ID = w.corp.Signer().ID
	encode := func(text string) string { return jose.Encode([]byte(text)) }
	unlisted := testserver.NewSite(w, w.authority).URL
	return map[sdjwt.Reason]fault{
		"":                  {},
		sdjwt.Malformed:     {edit: func(p string) string { return p[20:] }},
		sdjwt.LimitExceeded: {edit: func(p string) string { return strings.Replace(p, "~", strings.Repeat("~a", 10_001)+"~", 1) }},
		sdjwt.BadAlgorithm: {edit: func(p string) string {
			return encode(`{"alg":"none"}`) + strings.TrimLeftFunc(p, func(r rune) bool { return r != '.' })
		}},
		sdjwt.BadSignature:      {issue: func(o *issue) { o.Key = forged }},
		sdjwt.UntrustedIssuer:   {issue: func(o *issue) { o.Issuer = "https://other.example" }},
		sdjwt.WrongType:         {policy: func(s *spec) { s.Types = []string{"https://example.com/other"} }},
		sdjwt.BadDisclosure:     {edit: func(p string) string { return strings.Replace(p, "~", "~"+encode(`["salt","admin",true]`)+"~", 1) }},
		sdjwt.Expired:           {issue: func(o *issue) { o.IssuedAt, o.ExpiresAt = o.IssuedAt.Add(-time.Hour), o.IssuedAt.Add(-time.Minute) }},
		sdjwt.NotYetValid:       {issue: func(o *issue) { o.IssuedAt = o.IssuedAt.Add(time.Minute) }},
		sdjwt.WrongAudience:     {policy: func(s *spec) { s.Audience = "https://other.example" }},
		sdjwt.KeyBindingMissing: {present: testissuer.Unbound},
		sdjwt.KeyBindingInvalid: {present: func(o *sdjwt.PresentOptions) { o.Audience = "https://other.example" }},
		sdjwt.Replayed:          {policy: func(s *spec) { s.KeyBinding.SingleUse, s.User = new(true), nil }, reused: true},
		sdjwt.Revoked:           {status: statuslist.Revoked},
		sdjwt.Suspended:         {status: statuslist.Suspended},
		sdjwt.StatusUnknown:     {issue: func(o *issue) { o.Status.URI += "0" }},
		sdjwt.ClaimMissing:      {policy: func(s *spec) { s.RequiredClaims = []string{"team"} }, present: testissuer.Disclosing("sub")},
		sdjwt.RuleFailed:        {policy: func(s *spec) { s.Rule = "claims.salary > 1" }},
		sdjwt.PolicyInvalid:     {policy: func(s *spec) { s.Rule = "claims.team ==" }},
		sdjwt.Unavailable: {
			policy: func(s *spec) { s.Issuers = []v1alpha1.TrustedIssuer{{Issuer: unlisted, Discover: true}} },
			issue:  func(o *issue) { o.Issuer = unlisted },
		},
	}
}

func given[T any](change func(*T)) func(*T) {
	if change == nil {
		return func(*T) {}
	}
	return change
}

// authStatuses reads the manual's sentence on them, in which a status follows the reasons that have it.
func authStatuses(t *testing.T) map[sdjwt.Reason]int {
	page, err := os.ReadFile(filepath.Join(testcluster.Root(), "docs", "troubleshooting.md"))
	must(t, err)
	_, sentence, _ := strings.Cut(string(page), "### Reasons\n\n")
	sentence, _, _ = strings.Cut(sentence, "\n")
	statuses := map[sdjwt.Reason]int{}
	for _, clause := range regexp.MustCompile(`(\D+)(\d{3})`).FindAllStringSubmatch(sentence, -1) {
		for _, reason := range sdjwt.Reasons() {
			if strings.Contains(clause[1], "`"+string(reason)+"`") || strings.Contains(clause[1], "the others") && statuses[reason] == 0 {
				statuses[reason], _ = strconv.Atoi(clause[2])
			}
		}
	}
	if len(statuses) != len(sdjwt.Reasons()) {
		t.Fatalf("the manual lists %v", statuses)
	}
	statuses[""] = http.StatusOK
	return statuses
}

func nameFor(reason sdjwt.Reason) string { return strings.ToLower(cmp.Or(string(reason), "valid")) }

func (w *world) optIn(name, annotation string) *corev1.Namespace {
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{
		Name: w.namespace + "-" + name, Labels: map[string]string{v1alpha1.LabelAdmission: "enabled", "test": w.namespace},
		Annotations: map[string]string{v1alpha1.AnnotationPolicy: annotation},
	}}
	w.create(namespace)
	return namespace
}

func (s *server) admit(namespace, presentation string) answer {
	return s.send(http.MethodPost, s.url+"/v1/admit", strings.NewReader(toJSON(object{
		"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview",
		"request": object{"uid": "1", "kind": object{"kind": "Pod"}, "operation": "CREATE", "namespace": namespace, "object": newPod(namespace, "pod", presentation)},
	})))
}

func (s *server) review(policy, token string) answer {
	return s.send(http.MethodPost, s.route("tokenreview", policy), strings.NewReader(toJSON(object{
		"apiVersion": "authentication.k8s.io/v1", "kind": "TokenReview", "spec": object{"token": token},
	})))
}

func TestTheFourEndpointsAgreeOnEveryReason(t *testing.T) {
	w := newWorld(t, shared)
	table, statuses, credentials := faults(w), authStatuses(t), map[sdjwt.Reason]*testissuer.Credential{}
	claims := testissuer.Claims()
	claims["aud"] = testissuer.Audience
	for reason, f := range table {
		w.policy(nameFor(reason), withUser, given(f.policy))
		w.optIn(nameFor(reason), w.namespace+"/"+nameFor(reason))
		credentials[reason] = w.corp.Issue(claims, given(f.issue))
		w.corp.Statuses.Set(credentials[reason].Index, f.status)
	}
	w.corp.PublishList(shared.Client)
	s := w.serve()

	var signatures []string
	for _, reason := range append(sdjwt.Reasons(), "") {
		f, ok := table[reason]
		if !ok {
			t.Fatalf("no case gives %s", reason)
		}
		present := func(nonce string) string {
			presentation := credentials[reason].Present(testissuer.WithNonce(nonce), given(f.present))
			if f.edit != nil {
				presentation = f.edit(presentation)
			}
			signatures = append(signatures, presentation[len(presentation)-20:])
			return presentation
		}
		if err := s.askEveryEndpoint(reason, statuses[reason], present, f.reused); err != nil {
			t.Errorf("%s: %v", nameFor(reason), err)
		}
	}
	s.checkRecords(table, append(signatures, "confidential", "refund", "billing"))
}

func (s *server) askEveryEndpoint(reason sdjwt.Reason, authStatus int, present func(nonce string) string, reused bool) error {
	name, presentation := nameFor(reason), present("")
	if reused {
		must(s, s.verify(name, presentation).verdict(""))
	}
	err := errors.Join(
		s.verify(name, presentation).verdict(reason),
		s.get(s.route("auth", name), "Authorization: Bearer "+presentation).is(authStatus, string(reason)),
	)
	if reused {
		return err
	}
	namespace := s.namespace + "-" + name
	admitted, reviewed := s.admit(namespace, present("admit:"+namespace+"/default")), s.review(name, presentation)
	if reason == "" {
		return errors.Join(err, admitted.is(http.StatusOK, `"allowed":true`), reviewed.is(http.StatusOK, `"authenticated":true`))
	}
	err = errors.Join(err, admitted.is(http.StatusOK, `"allowed":false`), admitted.is(http.StatusOK, `"message":"`+string(reason)+": "))
	if reason == sdjwt.Unavailable {
		return errors.Join(err, reviewed.verdict(reason))
	}
	return errors.Join(err, reviewed.is(http.StatusOK, `"authenticated":false,"error":"`+string(reason)+": "))
}

// checkRecords wants one log line and one count for each decision, and no secret.
func (s *server) checkRecords(table map[sdjwt.Reason]fault, secrets []string) {
	metrics := s.get(s.metrics + "/metrics")
	must(s, s.stop())
	log, err := os.ReadFile(s.logFile)
	must(s, err)
	for reason, f := range table {
		endpoints := []string{"verify", "auth", "admit", "tokenreview"}
		if f.reused {
			endpoints = endpoints[:2]
		}
		for _, endpoint := range endpoints {
			name, label := nameFor(reason), cmp.Or(string(reason), "Valid")
			line := fmt.Sprintf(`"namespace":%q,"policy":%q,"door":%q,"reason":%q`, s.namespace, name, endpoint, label)
			if count := strings.Count(string(log), line); count != 1 {
				s.Errorf("%d lines have %s", count, line)
			}
			must(s, metrics.is(http.StatusOK, fmt.Sprintf("sdjwt_verdicts_total{door=%q,namespace=%q,policy=%q,reason=%q} 1\n", endpoint, s.namespace, name, label)))
			must(s, metrics.is(http.StatusOK, fmt.Sprintf("sdjwt_verdict_duration_seconds_count{door=%q,namespace=%q,policy=%q}", endpoint, s.namespace, name)))
		}
	}
	for _, secret := range secrets {
		if strings.Contains(string(log)+metrics.body, secret) {
			s.Errorf("the log or the metrics hold %q", secret)
		}
	}
}
