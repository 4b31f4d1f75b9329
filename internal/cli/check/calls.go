package check

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/services"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A link is a caller with one of its services, and a policy of that service.
type link struct {
	*run
	caller  *caller
	service services.Service
	field   string // of the service, in the caller's spec
	judge   *judge // nil if there is none

	disclose []*claimpath.Path
	shown    sdjwt.Claims
}

func (r *run) checkCredential(ctx context.Context, object stored[v1alpha1.SDCredential]) (report Report, _ error) {
	c, err := r.issue(object)
	if err != nil {
		return report, err
	}
	list := issuance.Services(&c.object.Spec, r.ClusterDomain)
	if len(list) == 0 && c.isFaulty() {
		report.Problems = []Finding{c.outcome.cause} // no call would show it
	}
	for i, service := range list {
		judges := r.judgesOf(service)
		if judges == nil {
			judges = []*judge{nil}
		}
		for _, j := range judges {
			l := &link{run: r, caller: c, service: service, field: fmt.Sprintf("spec.services[%d]", i), judge: j}
			report.Calls = append(report.Calls, l.calls(ctx)...)
		}
	}
	return report, nil
}

// calls returns one for each request.
func (l *link) calls(ctx context.Context) (calls []Call) {
	shared := Call{Credential: l.caller.ID(), URL: l.service.URL, Disclose: append([]string{}, l.service.Disclose...), Unneeded: []string{}}
	if l.judge != nil {
		shared.Policy = l.judge.ID()
	}
	early := l.prepare()
	if early == nil {
		shared.Unneeded, shared.Notes = l.reviewDisclosure()
	}
	if l.judge != nil && l.service.InCluster && strings.HasPrefix(l.service.URL, "https:") && !l.judge.names(l.service) {
		shared.Notes = append(shared.Notes, l.judge.at("spec.serviceNames", "serviceNames lacks the Service of %s, so that needs a certificate of its own", l.service.URL))
	}
	for i := range max(len(l.Requests), 1) {
		call, result := shared, early
		var request *policy.Call
		if len(l.Requests) > 0 {
			request = &l.Requests[i]
			call.Request = request.Method + " " + request.Target
		}
		if result == nil {
			result = l.try(ctx, request)
			call.Audited = result != nil && result.verdict.refuses() && l.judge.policy.Audit
		}
		if doubt := l.caller.doubt; doubt != nil && (result == nil || result.verdict == DependsOnRequest) {
			result = &outcome{Unknown, *doubt}
		}
		if call.Verdict = Valid; result != nil {
			call.Verdict, call.Cause = result.verdict, &result.cause
		}
		calls = append(calls, call)
	}
	return calls
}

// prepare works out what the caller shows. It returns the outcome of a call that gets no judgement.
func (l *link) prepare() *outcome {
	c := l.caller
	if c.outcome != nil && (c.outcome.verdict != Unknown || l.judge != nil) {
		return c.outcome
	}
	if l.judge == nil {
		return &outcome{NoPolicy, c.at(l.field, "no PresentationPolicy among the files has the audience %q; set that as the audience of the service's policy, or set this entry's audience", l.service.Audience)}
	}
	var err error
	for _, text := range l.service.Disclose {
		if path, err := claimpath.Parse(text, new(pattern.Budget)); err == nil { // Present reports the others
			if claim := c.unknown.deciding(path); claim != nil {
				return &outcome{Unknown, claim.why}
			}
			l.disclose = append(l.disclose, path)
		}
	}
	if l.shown, err = c.shows(l.service.Disclose); err != nil {
		return &outcome{v1alpha1.ReasonInvalidSpec, c.at(l.field+".disclose", "SDCredential %s: %s.disclose: %s", c.ID(), l.field, strings.TrimPrefix(err.Error(), "Disclose: "))}
	}
	if l.judge.outline == nil {
		return &outcome{Verdict(sdjwt.PolicyInvalid), l.judge.fault}
	}
	if i := l.judge.outsideEntryFor(c.signer); i >= 0 {
		return &outcome{Unknown, l.judge.at(fmt.Sprintf("spec.issuers[%d]", i), "the policy may trust the IssuerKey %s as an outside issuer, by keys that only the cluster has", c.signer.ID())}
	}
	return nil
}

// anyRequest stands in where none was given. A guard always has one.
var anyRequest = &policy.Call{Method: "GET", Target: "/"}

// try presents as the proxy does, and asks the judge. It returns nil for a pass.
func (l *link) try(ctx context.Context, request *policy.Call) *outcome {
	present := sdjwt.PresentOptions{Disclose: l.service.Disclose}
	ask := policy.Request{Call: cmp.Or(request, anyRequest), WantHeaders: true}
	if l.caller.key != nil {
		present.Key, present.Audience, present.Now = l.caller.key, l.service.Audience, l.Now
		if l.service.Proof == services.Connection {
			present.Nonce = guardapi.ConnectionPrefix + "check"
			ask.Connection = &policy.Connection{Nonce: present.Nonce}
		}
	}
	var err error
	if ask.Presentation, err = l.caller.credential.Present(present); err != nil {
		return &outcome{v1alpha1.ReasonInvalidSpec, l.caller.at(l.field, "SDCredential %s: %v", l.caller.ID(), err)}
	}
	_, err = l.judge.policy.Judge(ctx, ask)
	if doubt := l.doubtBeforeRule(err); doubt != nil {
		return &outcome{Unknown, doubt.why}
	}
	if err == nil || errors.Is(err, sdjwt.RuleFailed) {
		if open := l.doubtOfRule(request); open != nil {
			return open
		}
	}
	if err == nil {
		return nil
	}
	return l.explain(err)
}

// doubtBeforeRule returns a claim whose stand-in may have caused a refusal, or spared one.
func (l *link) doubtBeforeRule(err error) *unknown {
	shown := l.caller.unknown.among(l.shown)
	switch {
	case errors.Is(err, sdjwt.WrongAudience):
		return shown["aud"]
	case errors.Is(err, sdjwt.UntrustedIssuer) && l.judge.trusts(l.caller.signer):
		return shown["sub"]
	case err == nil || errors.Is(err, sdjwt.ClaimMissing):
		for _, path := range l.judge.outline.Required {
			if claim := shown.deciding(path); claim != nil {
				return claim
			}
		}
	}
	return nil
}

func (j *judge) trusts(s *signer) bool {
	return slices.ContainsFunc(j.object.Spec.Issuers, func(entry v1alpha1.TrustedIssuer) bool {
		return entry.IssuerKeyRef != nil && entry.IssuerKeyRef.From(j.Namespace) == s.name()
	})
}

// doubtOfRule returns nil if the rule gives the same whatever the stand-ins stand for.
func (l *link) doubtOfRule(request *policy.Call) *outcome {
	shown, signer := l.caller.unknown.among(l.shown), l.caller.signer
	var open *outcome
	isUnknown := func(path []string) bool {
		switch claim := shown.within(path[1:]); {
		case path[0] == "request" && request == nil:
			open = cmp.Or(open, &outcome{DependsOnRequest, l.judge.at("spec.rule", "the rule reads the request; give one, as in --request 'GET /orders'")})
		case path[0] == "claims" && claim != nil:
			open = &outcome{Unknown, claim.why}
		case !signer.knowsIssuer() && (path[len(path)-1] == "issuer" || slices.Equal(path, []string{"claims", "iss"})):
			open = &outcome{Unknown, l.judge.at("spec.rule", "the rule reads the issuer's name, which depends on the install unless the IssuerKey %s has spec.issuer", signer.ID())}
		default:
			return false
		}
		return true
	}
	issuer := l.cluster.Key(bundle.Name(signer.name())).Identity()
	if l.judge.outline.RuleIsOpen(l.shown, issuer, cmp.Or(request, anyRequest), isUnknown) {
		return cmp.Or(open, &outcome{Unknown, l.judge.at("spec.rule", "the rule cannot be judged in parts")})
	}
	return nil
}

// fieldOfReason is the part of a policy that gives a reason.
var fieldOfReason = map[sdjwt.Reason]string{
	sdjwt.RuleFailed: "spec.rule", sdjwt.ClaimMissing: "spec.requiredClaims", sdjwt.WrongType: "spec.types", sdjwt.WrongAudience: "spec.audience",
	sdjwt.UntrustedIssuer: "spec.issuers", sdjwt.Malformed: "spec.issuers", sdjwt.StatusUnknown: "spec.statusCheck", sdjwt.KeyBindingMissing: "spec.keyBinding",
}

func (l *link) explain(err error) *outcome {
	refusal, ok := errors.AsType[*sdjwt.Error](err)
	if !ok {
		refusal = &sdjwt.Error{Reason: sdjwt.PolicyInvalid, Message: err.Error()}
	}
	field, message := l.field, refusal.Message
	switch {
	case refusal.Reason == sdjwt.ClaimMissing || refusal.Reason == sdjwt.RuleFailed:
		if lacking := l.describeLacking(); lacking != "" {
			field, message = l.field+".disclose", message+"; "+lacking
		}
	case !l.judge.trusts(l.caller.signer):
		message += "; no entry of its issuers names the IssuerKey " + l.caller.signer.ID()
	}
	return &outcome{Verdict(refusal.Reason), l.caller.at(field, "PresentationPolicy %s (%s:%d) refuses %s: %s",
		l.judge.ID(), l.judge.file, l.judge.Line(fieldOfReason[refusal.Reason]), l.caller.ID(), message)}
}
