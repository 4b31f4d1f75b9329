package integration

import (
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestApplyingAKeyAndItsCredentialAgainIsNoRestore(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	old, bystander := w.twoRevisions("billing"), w.issue("other", "")
	w.stop()
	w.delete(w.keyRef("corp"), w.credentialRef("billing"), w.secretRef("billing"))
	w.create("IssuerKey", "corp", "")
	w.addCredential("billing", "batchSize: 2")
	w.start()
	w.expect(valid, w.awaitRevision("billing", 1), bystander)
	w.expect(sdjwt.Revoked, old...)
}

func TestRevocationTellsOfAnEarlierTokenWithNoStatusEntry(t *testing.T) {
	w := newWorld(t)
	w.addKey("statusList: {enabled: false}")
	unlisted := w.issue("billing", "duration: 30m")
	expiry := w.now().Add(30 * time.Minute)
	w.step(time.Minute)
	w.patch(w.keyRef("corp"), "spec: {statusList: {enabled: true}}")
	listed := w.awaitRevision("billing", 2)
	w.start()

	w.patch(w.credentialRef("billing"), "spec: {state: Revoked}")
	c := w.await("billing", v1alpha1.ReasonRevoked, "no status entry", expiry.UTC().Format(time.RFC3339), v1alpha1.AnnotationRevokeKeys)
	w.expect(sdjwt.Revoked, listed)
	if w.expect(valid, unlisted); !c.Status.UnlistedUntil.Time.Equal(expiry) {
		t.Errorf("unlistedUntil is %v, want %v", c.Status.UnlistedUntil, expiry)
	}
	w.stepTo(expiry)
	w.await("billing", v1alpha1.ReasonRevoked, "for good")
}

func TestWhatAWrongClockDatedIsSignedAnew(t *testing.T) {
	for name, restart := range map[string]bool{"while it runs": false, "across a restart": true} {
		t.Run(name, func(t *testing.T) {
			var ahead atomic.Int64
			w := newWorld(t, func(w *world) {
				w.options.Now = func() time.Time { return w.now().Add(time.Duration(ahead.Load())) }
			})
			w.addKey("")
			before := w.issue("old", "")
			ahead.Store(int64(48 * time.Hour))
			w.issue("billing", "")
			w.awaitRevision("old", 2)
			if restart {
				w.stop()
			}
			if ahead.Store(0); restart {
				w.start()
			}
			w.expect(valid, w.awaitRevision("billing", 2), w.awaitRevision("old", 3))
			for _, list := range w.lists() {
				w.until("its list is dated now", func() bool {
					w.check(w.read(&list))
					return fmt.Sprint(must(jose.ParseJWT(list.Spec.Token)).Payload["iat"]) == fmt.Sprint(w.now().Unix())
				})
			}
			if !restart { // the list that seemed to have served out is back, with its records
				w.expect(valid, before)
				w.delete(w.credentialRef("old"))
				w.expect(sdjwt.Revoked, before)
			}
		})
	}
}
