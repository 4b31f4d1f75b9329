package webhook

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"encoding/json"
	"net/http"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	// Each stream looks at its bundle every lookInterval. Unlike a signal, that costs the same however
	// busy the cluster is, and sends the changes that come together as one.
	lookInterval = 200 * time.Millisecond
	sendTimeout  = 10 * time.Second

	// The namespaces share the streams of one replica.
	maxFollowers, guaranteedFollowers = 10_000, 64

	// A replica that has not been current for cutOffAge ends its streams, since another may be doing
	// better. Where none is, each guard comes back after shortestStream.
	cutOffAge      = 5 * time.Second
	shortestStream = 10 * time.Second

	// tokenGrace is how long a stream outlasts its token. The kubelet takes a minute or two to
	// hand a guard the next one.
	tokenGrace = 3 * time.Minute
)

var (
	errBehind    = verdict.RefusalOf(sdjwt.Unavailable.Errorf(guardapi.Behind))
	errFollowers = verdict.RefusalOf(sdjwt.Unavailable.Errorf("too many guards of this namespace follow this replica of the verifier; run more replicas"))
)

// bundle streams a policy's bundle to a guard, as package bundle describes.
func (h *Handler) bundle(w http.ResponseWriter, r *http.Request) {
	name := policyNameIn(r)
	first, age, ok := h.bundleFor(w, r, name)
	switch {
	case !ok:
		return
	case first.Policy == nil: // which is no secret, and ends the stream at once
	case !holdsToken(r, first.Policy):
		writeWrongToken(w)
		return
	case !h.followers.Take(name.Namespace, 1):
		writeRefusal(w, http.StatusServiceUnavailable, errFollowers)
		return
	default:
		defer h.followers.Release(name.Namespace, 1)
	}
	w.Header().Set("Content-Type", "application/jsonl")
	w.Header().Set("Cache-Control", "no-store")
	if send(w, first.Whole(), age) && first.Policy != nil {
		h.sendChanges(w, r, first)
	}
}

func (h *Handler) sendChanges(w http.ResponseWriter, r *http.Request, sent bundle.Bundle) {
	ticker := time.NewTicker(lookInterval)
	defer ticker.Stop()
	first, began := sent.Policy, time.Now()
	sentAt, entitledAt := began, began
	for sent.Policy != nil {
		select {
		case <-ticker.C:
		case <-r.Context().Done():
			return
		case <-h.Stopping:
			return
		}
		now, age := time.Now(), h.Age()
		next := h.Policies.Bundle(first.Name)
		switch {
		case next.Policy == nil || next.Policy.UID != first.UID: // the token was not for its successor
			next = bundle.Bundle{}
		case next.Policy.TokenHash == first.TokenHash:
			entitledAt = now
		}
		if update := next.Since(sent); update.Changes() || now.Sub(sentAt) > bundle.Heartbeat-lookInterval/2 {
			if sent, sentAt = next, now; !send(w, update, age) {
				return
			}
		}
		if now.Sub(entitledAt) > tokenGrace || age > cutOffAge && now.Sub(began) > shortestStream {
			return
		}
	}
}

// send reports whether the guard is still there.
func send(w http.ResponseWriter, update bundle.Update, age time.Duration) bool {
	update.Age = age
	control := http.NewResponseController(w)
	_ = control.SetWriteDeadline(time.Now().Add(sendTimeout)) // net/http's own server has it
	return json.NewEncoder(w).Encode(update) == nil && control.Flush() == nil
}

// bundleFor returns a policy's bundle and its age. If this replica is behind the guard that asks, it
// answers so and reports false. That comes before the token, whose hash may be out of date too.
func (h *Handler) bundleFor(w http.ResponseWriter, r *http.Request, name bundle.Name) (_ bundle.Bundle, age time.Duration, ok bool) {
	position, err := bundle.ParsePosition(r.Header.Get(guardapi.RevisionHeader))
	age = h.Age() // first, so that it holds for the bundle
	switch b := h.Policies.Bundle(name); {
	case err != nil:
		writeFailure(w, http.StatusBadRequest, guardapi.RevisionHeader+": "+err.Error())
	case !position.ReachedBy(b.Revision(), age):
		w.Header().Set("Connection", "close") // the next may lead to another replica
		writeRefusal(w, http.StatusServiceUnavailable, errBehind)
	default:
		return b, age, true
	}
	return bundle.Bundle{}, 0, false
}

func holdsToken(r *http.Request, p *bundle.Policy) bool {
	token, _ := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	hash := sha256.Sum256([]byte(token))
	return token != "" && subtle.ConstantTimeCompare([]byte(hex.EncodeToString(hash[:])), []byte(p.TokenHash)) == 1
}

// writeWrongToken gives no reason, since it is no verdict on a call.
func writeWrongToken(w http.ResponseWriter) {
	w.Header().Set("WWW-Authenticate", "Bearer")
	writeFailure(w, http.StatusUnauthorized, "this route needs the bundle.token of the policy's Secret, whose hash is the policy's status.tokenHash")
}
