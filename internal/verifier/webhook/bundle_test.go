package webhook

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/share"
)

func bundleRequest() *http.Request {
	return newRequest("GET /v1/bundle/shop/p", "", "Authorization: Bearer the-token")
}

func TestHowLongABundlesStreamLasts(t *testing.T) {
	const caller, gone = 5 * time.Minute, `"whole":true}` + "\n"
	edit := func(change func(*bundle.Policy)) func(*fixture) {
		return func(f *fixture) {
			next := *f.Policies.Bundle(shopP).Policy
			change(&next)
			f.Policies.Put(&next)
		}
	}
	for name, c := range map[string]struct {
		age    time.Duration
		change func(*fixture) // after a second
		lasts  time.Duration
		isGone bool
	}{
		"while all is well":         {cutOffAge, func(*fixture) {}, caller, false},
		"on a replica that is cut":  {cutOffAge + 1, func(*fixture) {}, shortestStream, false},
		"after a new token":         {0, edit(func(p *bundle.Policy) { p.TokenHash = "next" }), time.Second + tokenGrace, false},
		"for a policy of that name": {0, edit(func(p *bundle.Policy) { p.UID = "next" }), time.Second, true},
		"after a deletion":          {0, func(f *fixture) { f.Policies.Delete(shopP) }, time.Second, true},
	} {
		synctest.Test(t, func(t *testing.T) {
			f, began := newFixture(t), time.Now()
			f.Stopping, f.Age = nil, func() time.Duration { return c.age }
			ctx, cancel := context.WithTimeout(t.Context(), caller)
			defer cancel()
			time.AfterFunc(time.Second+time.Millisecond, func() { c.change(f) })
			body := f.serve(bundleRequest().WithContext(ctx)).Body.String()
			took, lines := time.Since(began), strings.Count(body, "\n")
			if took < c.lasts || took > c.lasts+lookInterval || strings.HasSuffix(body, gone) != c.isGone {
				t.Errorf("%s: it lasted %s, and ended with %q", name, took, body[len(body)-30:])
			}
			if beats := int(c.lasts / bundle.Heartbeat); lines < beats || lines > beats+3 || strings.Count(body, `"lists"`) != 1 || strings.Contains(body, "okenHash") {
				t.Errorf("%s: %d lines in %s, with the list %d times", name, lines, took, strings.Count(body, `"lists"`))
			}
		})
	}
}

func TestANamespaceHasItsShareOfStreams(t *testing.T) {
	f := newFixture(t)
	f.followers = share.NewPool(1, 1)
	f.expect(t, bundleRequest(), http.StatusOK, `"policy"`)
	if !f.followers.Take("shop", 1) {
		t.Fatal("a stream that has ended keeps its place")
	}
	f.expect(t, bundleRequest(), http.StatusServiceUnavailable, "too many guards")
}
