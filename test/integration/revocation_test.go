package integration

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// twoRevisions returns the four tokens of a batch of two that was renewed once.
func (w *world) twoRevisions(name string) []string {
	w.issue(name, "batchSize: 2")
	tokens := w.batch(name)
	w.annotate(w.credentialRef(name), v1alpha1.AnnotationRenew, "1")
	w.awaitRevision(name, 2)
	return append(tokens, w.batch(name)...)
}

// servedList returns a token's list as an outside verifier reads it.
func (w *world) servedList(token string) (*statuslist.Token, error) {
	var keys sdjwt.KeySet
	w.check(json.Unmarshal(must(json.Marshal(w.awaitKey("corp", v1alpha1.ReasonKeyActive).Status.JWKS)), &keys))
	uri, _ := entryOf(token)
	return statuslist.Parse(w.get(uri), keys)
}

func TestStateCoversEveryToken(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	tokens, bystander := w.twoRevisions("billing"), w.issue("other", "")
	w.start()

	for _, c := range []struct {
		state, reason string
		verdict       sdjwt.Reason
		status        statuslist.Status
	}{
		{"Suspended", v1alpha1.ReasonSuspended, sdjwt.Suspended, statuslist.Suspended},
		{"Active", v1alpha1.ReasonIssued, valid, statuslist.Valid},
		{"Revoked", v1alpha1.ReasonRevoked, sdjwt.Revoked, statuslist.Revoked},
	} {
		w.patch(w.credentialRef("billing"), "spec: {state: "+c.state+"}")
		if got := w.await("billing", c.reason); got.Status.Revision != 2 || len(got.Finalizers) > 0 {
			t.Errorf("%s: revision %d, finalizers %v", c.state, got.Status.Revision, got.Finalizers)
		}
		w.expect(c.verdict, tokens...)
		w.expect(valid, bystander)
		if _, index := entryOf(tokens[0]); must(w.servedList(tokens[0])).Get(int(index)) != c.status {
			t.Errorf("%s: the signed list disagrees", c.state)
		}
	}
}

func TestASuspendedCredentialIsNotRenewed(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	token := w.issue("billing", "duration: 30m")
	w.patch(w.credentialRef("billing"), "spec: {state: Suspended}")
	w.await("billing", v1alpha1.ReasonSuspended)
	w.step(25 * time.Minute)
	w.nudge(w.credentialRef("billing"))
	if w.await("billing", v1alpha1.ReasonSuspended).Status.Revision != 1 {
		t.Error("it was renewed")
	}
	w.patch(w.credentialRef("billing"), "spec: {state: Active}")
	w.expect(valid, token, w.awaitRevision("billing", 2))
}

func TestDeletionRevokes(t *testing.T) {
	for _, c := range []struct{ down, collected, recreated bool }{{}, {down: true}, {down: true, collected: true}, {down: true, recreated: true}, {recreated: true}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			w := newWorld(t)
			w.addKey("")
			tokens, bystander := w.twoRevisions("billing"), w.issue("other", "")
			if c.down {
				w.stop()
			}
			w.delete(w.credentialRef("billing"))
			if c.collected {
				w.delete(w.secretRef("billing"))
			}
			if c.recreated {
				w.addCredential("billing", "batchSize: 2")
			}
			if c.down {
				w.start()
			}
			w.expect(sdjwt.Revoked, tokens...)
			w.expect(valid, bystander)
			if c.recreated {
				w.expect(valid, w.awaitRevision("billing", 1))
			}
		})
	}
}

func TestATokenIsNotHandedOutBeforeItsListIsPublished(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	w.api.refuse("statuslists")
	w.addCredential("billing", "")
	w.await("billing", v1alpha1.ReasonWriteFailed, "creating a status list")
	if w.read(w.secretRef("billing")) == nil {
		t.Error("there is a Secret")
	}
	w.api.inject(nil, nil)
	w.expect(valid, w.awaitRevision("billing", 1))
}

func TestListsRollOverAndGoWithTheirLastToken(t *testing.T) {
	w := newWorld(t, func(w *world) { w.options.ListCapacity = 10 })
	w.addKey("")
	w.issue("short", "batchSize: 10, duration: 30s")
	expiry := w.await("short", v1alpha1.ReasonIssued).Status.ExpiresAt.Time
	w.issue("long", "batchSize: 10")

	var indices []int64
	for i := range 10 {
		_, index := entryOf(string(w.secret("long").Data[mount.CredentialFile(i)]))
		indices = append(indices, index)
	}
	if slices.IsSorted(indices) || len(slices.Compact(slices.Sorted(slices.Values(indices)))) != 10 || len(w.lists()) != 2 {
		t.Errorf("indices %v in %d lists", indices, len(w.lists()))
	}
	if used := w.metric("sdjwt_status_list_used_ratio"); used != 2 {
		t.Errorf("two full lists are used to %v", used)
	}

	short := w.batch("short")
	w.delete(w.credentialRef("short"))
	w.settle() // or it may be renewed first, into a third list
	w.stepTo(expiry.Add(-time.Second))
	w.keyStays(kidOf(short[0]), 1)
	w.expect(sdjwt.Revoked, short...)
	w.step(time.Second)
	w.until("one list is left", func() bool { return len(w.lists()) == 1 })
	w.expect(valid, w.batch("long")...)
}

func TestListsAreSignedAnewAndFailClosedWithoutTheController(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	token, start := w.issue("billing", "duration: 7d"), w.now()
	w.expect(valid, token)
	signedAt := func() time.Time { return must(w.servedList(token)).IssuedAt }

	w.step(time.Hour - time.Second)
	w.keyStays(kidOf(token), 1)
	if age := w.metric("sdjwt_status_list_age_seconds"); !signedAt().Equal(start) || age != 3599 {
		t.Errorf("signed at %v, %v s ago", signedAt(), age)
	}
	w.step(time.Second)
	w.until("the list is signed anew", func() bool { return signedAt().Equal(w.now()) })

	w.stop()
	w.step(24*time.Hour - time.Second)
	w.expect(valid, token)
	w.step(time.Second)
	w.expect(sdjwt.StatusUnknown, token)
	w.start()
	w.expect(valid, token)
}

func TestAMissingOrDamagedListIsNeverValid(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	token := w.issue("billing", "")
	w.expect(valid, token)
	w.stop()
	w.patch(&w.lists()[0], "spec: {token: torn}")
	w.expect(sdjwt.StatusUnknown, token)
	w.start()
	w.expect(valid, token)

	w.stop()
	w.patch(&w.lists()[0], "spec: {statuses: torn}")
	w.expect(sdjwt.StatusUnknown, token)
	w.start()
	w.expect(valid, token)

	w.stop()
	w.delete(&w.lists()[0])
	w.expect(sdjwt.StatusUnknown, token)
	w.start()
	w.expect(valid, w.awaitRevision("billing", 2))
}

func TestWithoutAListRevocationSaysWhatItCannotDo(t *testing.T) {
	w := newWorld(t)
	w.addKey("statusList: {enabled: false}")
	token := w.issue("billing", "")
	if w.expect(valid, token); claimsOf(token)["status"] != nil || len(w.lists()) > 0 {
		t.Error("there is a status list")
	}
	w.patch(w.credentialRef("billing"), "spec: {state: Revoked}")
	w.await("billing", v1alpha1.ReasonRevoked, "accepted until it expires")
}
