package webhook

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/replay"
)

func padded(namespace, presentation string, padding int) *http.Request {
	return newRequest("POST /v1/verify/"+namespace+"/p", presentation+strings.Repeat(" ", padding), "Content-Type: application/sd-jwt")
}

// addNamespace gives a namespace a policy p that trusts shop/corp.
func (f *fixture) addNamespace(name string) {
	p := f.corp.Policy("p")
	p.Namespace, p.Spec.Issuers[0].IssuerKeyRef = name, &v1alpha1.IssuerKeyRef{Namespace: "shop", Name: "corp"}
	f.Policies.Put(objects.Policy(p))
}

func TestOverloadIsTurnedAwayAndUsesNothingUp(t *testing.T) {
	f := newFixture(t)
	presentation := f.credential.Present()
	large := &ticket{gate: f.gate, namespace: "shop"}
	large.hold(freeBytes + maxHeldBytes)
	f.gate.places.Take("shop", 2)
	f.expect(t, padded("shop", presentation, 0), http.StatusServiceUnavailable, "overloaded")
	f.expect(t, newRequest("GET /v1/auth/shop/p", "", "Authorization: Bearer "+presentation), http.StatusServiceUnavailable, "overloaded")
	f.expect(t, newRequest("POST /v1/admit", admissionReviewOf("Pod", presentation)), http.StatusOK, `"allowed":false,"status":{"metadata":{},"status":"Failure","message":"Unavailable: the verifier is overloaded`)
	f.gate.places.Release("shop", 2)
	f.expect(t, padded("shop", presentation, freeBytes), http.StatusServiceUnavailable, "overloaded")
	f.expect(t, padded("shop", presentation, 0), http.StatusOK, `"valid":true`)
	large.leave()
	if shed, places, bytes := testutil.ToFloat64(f.gate.shed), f.gate.places.Held("shop"), f.gate.heldBytes.Held("shop"); shed != 4 || places != 0 || bytes != 0 {
		t.Errorf("%v shed, %d in flight, %d bytes held", shed, places, bytes)
	}
}

func TestLargeRequestsTakeTurnsButForANamespacesShare(t *testing.T) {
	f := newFixture(t)
	f.addNamespace("other")
	large := &ticket{gate: f.gate, namespace: "shop"}
	if !large.hold(maxAdmissionBody) || !large.enter(t.Context()) {
		t.Fatal("the largest request found no room alone")
	}
	impatient, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	f.expect(t, padded("shop", f.credential.Present(), freeBytes).WithContext(impatient), http.StatusServiceUnavailable, "overloaded")
	f.expect(t, padded("shop", f.credential.Present(), 0), http.StatusOK, `"valid":true`)
	f.gate.heldBytes.Take("third", maxHeldBytes-maxAdmissionBody)
	f.expect(t, padded("other", f.credential.Present(), guaranteedBytes), http.StatusOK, `"valid":true`)
	large.leave()
	f.expect(t, padded("shop", f.credential.Present(), 2*guaranteedBytes), http.StatusOK, `"valid":true`)
}

// hanging stands for any party that a verdict waits for. It answers at once only for shop.
type hanging struct {
	arrived func()
	end     chan struct{}
}

func (h hanging) Spend(_ context.Context, use replay.Use) error {
	if use.Namespace != "shop" {
		h.arrived()
		<-h.end
	}
	return nil
}

func TestNamespacesThatWaitLeaveAnotherItsPlaces(t *testing.T) {
	f := newFixture(t)
	var settled, calls sync.WaitGroup
	party := hanging{settled.Done, make(chan struct{})}
	f.gate, f.Policies = newGate(32), policy.NewSet(policy.Environment{Cluster: f.Cluster, Replay: party, Now: f.clock.Now})
	f.addNamespace("shop")
	presentation := f.credential.Present()
	for i := range 5 {
		namespace := fmt.Sprint("waiting-", i)
		f.addNamespace(namespace)
		for range 32 {
			settled.Add(1)
			calls.Go(func() {
				if f.serve(padded(namespace, presentation, 0)).Code != http.StatusOK {
					settled.Done()
				}
			})
		}
		settled.Wait()
	}
	if f.gate.places.Take("waiting-4", 1) {
		t.Error("the gate is not full")
	}
	f.expect(t, padded("shop", presentation, 0), http.StatusOK, `"valid":true`)
	close(party.end)
	calls.Wait()
}

func TestAThousandCallersOfOneNamespaceCostAnotherNoCall(t *testing.T) {
	f := newFixture(t)
	f.gate = newGate(64)
	f.addNamespace("busy")
	presentation, start := f.credential.Present(), make(chan struct{})
	var callers sync.WaitGroup
	var shed atomic.Int32
	for range 1000 {
		request := padded("busy", presentation, 0)
		callers.Go(func() {
			if <-start; f.serve(request).Code == http.StatusServiceUnavailable {
				shed.Add(1)
			}
		})
	}
	close(start)
	for range 20 {
		f.expect(t, padded("shop", f.credential.Present(), 0), http.StatusOK, `"valid":true`)
	}
	if callers.Wait(); shed.Load() == 0 {
		t.Error("a queue for the CPU was not taken for overload")
	}
}
