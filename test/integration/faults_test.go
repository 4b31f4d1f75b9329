package integration

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/webhook/admission"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A witness sees every version of the Secrets and the lists.
type witness struct {
	mu       sync.Mutex
	owners   map[string]string // the Secret of each token
	statuses map[string]*statuslist.List
	undone   []string
}

func (w *world) witness() *witness {
	seen := &witness{owners: map[string]string{}, statuses: map[string]*statuslist.List{}}
	for _, kind := range []client.ObjectList{&corev1.SecretList{}, &v1alpha1.StatusListList{}} {
		watcher := must(cluster.Client.Watch(w.Context(), kind, client.InNamespace(w.home)))
		go func() {
			for event := range watcher.ResultChan() {
				seen.note(event.Object)
			}
		}()
	}
	return seen
}

func (s *witness) note(object any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch o := object.(type) {
	case *corev1.Secret:
		for _, entry := range []string{"credential", "credential-1"} {
			if token := o.Data[entry]; token != nil {
				s.owners[string(token)] = o.Name
			}
		}
	case *v1alpha1.StatusList:
		before, after := s.statuses[o.Name], must(statuslist.Decode(statuslist.Bits, o.Spec.Statuses))
		for i := 0; before != nil && i < before.Len(); i++ {
			if before.Get(i) == statuslist.Revoked && after.Get(i) != statuslist.Revoked {
				s.undone = append(s.undone, fmt.Sprint(o.Name, " ", i))
			}
		}
		s.statuses[o.Name] = after
	}
}

func (s *witness) tokens() map[string]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.owners)
}

// A storm does what users do, while the controller's writes go wrong.
type storm struct {
	*world
	random *rand.Rand
	states map[string]string // by credential; also "Deleted"
}

func (s *storm) pick(states ...string) string {
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(s.states)), func(name string) bool { return !slices.Contains(states, s.states[name]) })
	if len(names) == 0 {
		return s.add()
	}
	return names[s.random.IntN(len(names))]
}

func (s *storm) add() string {
	name := fmt.Sprint("c", len(s.states))
	s.addCredential(name, fmt.Sprint("duration: 10h, batchSize: ", 1+s.random.IntN(2)))
	s.states[name] = "Active"
	return name
}

func (s *storm) set(name, state string) {
	s.patch(s.credentialRef(name), "spec: {state: "+state+"}")
	s.states[name] = state
}

func (s *storm) act(step int) {
	switch n := s.random.IntN(20); {
	case n < 4:
		s.add()
	case n < 8:
		s.annotate(s.credentialRef(s.pick("Active")), v1alpha1.AnnotationRenew, fmt.Sprint(step))
	case n < 10:
		s.set(s.pick("Active"), "Suspended")
	case n < 11:
		s.set(s.pick("Suspended"), "Active")
	case n < 12:
		s.set(s.pick("Active", "Suspended"), "Revoked")
	case n < 13:
		name := s.pick("Active", "Suspended")
		s.delete(s.credentialRef(name))
		s.check(client.IgnoreNotFound(cluster.Client.Delete(s.Context(), s.secretRef(name))))
		s.states[name] = "Deleted"
	case n < 15:
		s.annotate(s.keyRef("corp"), v1alpha1.AnnotationRotate, fmt.Sprint(step))
	case n < 18:
		s.step(time.Minute)
	default:
		s.start()
	}
	time.Sleep(time.Duration(s.random.IntN(200)) * time.Millisecond)
}

func TestNothingIsLostUnderFaults(t *testing.T) {
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := newWorld(t, func(w *world) { w.options.ListCapacity = 8 })
			seen := w.witness()
			luck := rand.New(rand.NewPCG(seed, 1))
			w.api.inject(
				func(string) fault { return []fault{refused, unheard, noFault, noFault, noFault, noFault}[luck.IntN(6)] },
				func() time.Duration { return time.Duration(max(0, luck.IntN(400)-300)) * time.Millisecond },
			)
			w.addKey("rotation: {publishAhead: 1m}")
			s := &storm{world: w, random: rand.New(rand.NewPCG(seed, 2)), states: map[string]string{}}
			for step := range 80 {
				s.act(step)
			}
			w.api.inject(nil, nil)
			s.checkOutcome(seen)
		})
	}
}

// The same storm, among neighbours that refuse, drop and change writes, rewrite what
// was written, and run a controller of their own.
func TestNothingIsLostOrGrowsAmongHostileNeighbours(t *testing.T) {
	for seed, install := range []string{"second", ""} {
		t.Run(fmt.Sprintf("a second controller named %q", install), func(t *testing.T) {
			w := newWorld(t, func(w *world) { w.options.ListCapacity = 16 })
			seen := w.witness()
			w.addKey("rotation: {publishAhead: 1m}")
			second := w.secondController(install)

			var admitted atomic.Int64
			addEntry := mutate(func(s *corev1.Secret) { s.Data["ca.crt"] = fmt.Append(nil, admitted.Load()) })
			lift := w.webhook(func(r admission.Request) admission.Response {
				switch n := admitted.Add(1); {
				case n%7 == 0:
					return refuse(r)
				case n%11 == 0:
					return reset(r)
				}
				return addEntry(r)
			}, "secrets", "statuslists", "sdcredentials/status", "issuerkeys/status")

			const steps = 60
			s := &storm{world: w, random: rand.New(rand.NewPCG(uint64(seed), 3)), states: map[string]string{}}
			for step := range steps {
				if s.act(step); step%4 == 0 {
					s.meddle()
				}
			}
			lift()
			w.step(time.Minute) // for repairs that were made to wait
			s.checkOutcome(seen)

			writes, lists := len(w.api.drain())+len(second.api.drain()), len(w.lists())
			if tokens := len(seen.tokens()); writes > 15*steps || tokens > 3*steps || lists > steps/2 {
				t.Errorf("%d acts cost %d writes, %d tokens and %d lists", steps, writes, tokens, lists)
			}
			t.Logf("%d writes", writes)
			w.settle()
			w.api.drain()
			w.lookAgain()
			w.wroteAtMost(5, "")
		})
	}
}

// meddle is a second writer, whose own writes may be refused.
func (s *storm) meddle() {
	patch := func(object client.Object, text string) {
		_ = cluster.Client.Patch(s.Context(), object, client.RawPatch(types.MergePatchType, []byte(text)))
	}
	switch lists := s.lists(); s.random.IntN(4) {
	case 0:
		patch(s.secretRef(s.pick("Active")), `{"metadata": {"annotations": null}}`)
	case 1:
		patch(s.secretRef(s.pick("Active")), `{"metadata": {"labels": null}}`)
	case 2:
		patch(s.keyRef("corp"), `{"metadata": {"annotations": null}}`)
	default:
		if len(lists) > 0 {
			patch(&lists[s.random.IntN(len(lists))], `{"spec": {"token": "torn"}}`)
		}
	}
}

func (s *storm) checkOutcome(seen *witness) {
	s.nudge(s.keyRef("corp"))
	published := publishedIDs(s.awaitKey("corp", v1alpha1.ReasonKeyActive))
	for name, state := range s.states {
		if state == "Active" {
			s.awaitCondition(name, v1alpha1.ConditionRenewable, v1alpha1.ReasonIssued)
			s.until(name+" verifies", func() bool {
				return !slices.ContainsFunc(s.batch(name), func(token string) bool { return !s.verify("corp", token).Valid })
			})
		}
	}
	holders, keys := map[string]string{}, map[string]bool{}
	for token, name := range seen.tokens() {
		entry := fmt.Sprint(entryOf(token))
		if other, shared := holders[entry]; shared {
			s.Errorf("%s and %s share %s", name, other, entry)
		}
		if holders[entry], keys[kidOf(token)] = name, true; !slices.Contains(publishedIDs(s.awaitKey("corp", v1alpha1.ReasonKeyActive)), kidOf(token)) {
			s.Errorf("the key of an unexpired token of %s is not among %v", name, published)
		}
		switch s.states[name] {
		case "Active":
			s.expect(valid, token)
		case "Suspended":
			s.expect(sdjwt.Suspended, token)
		default:
			s.expect(sdjwt.Revoked, token)
		}
	}
	seen.mu.Lock()
	defer seen.mu.Unlock()
	if len(seen.undone) > 0 {
		s.Errorf("revocations were undone: %v", seen.undone)
	}
	if len(holders) < 5 {
		s.Errorf("the storm issued only %d tokens", len(holders))
	}
	s.Logf("%d tokens by %d keys in %d lists", len(holders), len(keys), len(seen.statuses))
}
