package controllers

import (
	"context"
	"errors"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuerkey"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
)

// readFacts returns what is stored of an SDCredential but for its tokens, and the key that it names.
// If only a part could not be read, it returns the rest with the error, since a suspension
// must not wait for that.
func (r *credentialReconciler) readFacts(ctx context.Context, name types.NamespacedName) (f *issuer.Facts, key *issuerkey.State, err error) {
	f = &issuer.Facts{Name: name}
	if f.Credential, f.Presence, err = r.readCredential(ctx, name); err != nil {
		return nil, nil, err
	}
	if f.Namespace, err = r.readNamespace(ctx, name.Namespace); err != nil && (f.Presence == issuer.Present || !apierrors.IsNotFound(err)) {
		return nil, nil, err
	}
	if f.Credential == nil {
		return f, nil, nil
	}
	f.Key, key = r.readKey(ctx, f.Credential)
	if f.Key.Unmanaged {
		return f, key, nil
	}
	f.Desired, err = r.readDesired(ctx, f, key)
	f.Desired.Fault, err = triage(err)
	f.Pace = r.readPace(f)
	if f.ForPods() {
		f.Endpoint = r.pods.readEndpoint(ctx, name)
	}
	secret, secretErr := r.freshSecret(ctx, f.Credential)
	if secretErr == nil {
		f.Secret, secretErr = r.describeSecret(ctx, secret, f.Credential)
	}
	return f, key, errors.Join(err, unreadIf(secretErr, f))
}

// addTokens completes the facts. It first puts the Secret's tokens on record, if they are not.
func (r *credentialReconciler) addTokens(ctx context.Context, f *issuer.Facts, key *issuerkey.State) error {
	err := unreadIf(r.admit(ctx, f.Secret.Receipt), f)
	f.Tokens, f.Grants = r.ledger.Tokens(f.Name), map[types.NamespacedName]*grant.Set{}
	for _, t := range f.Tokens {
		of := r.currentKey(t.IssuerKey)
		if t.IssuerKey == f.Key.Name {
			of = key // the one that judged the spec
		}
		if of != nil {
			f.Grants[t.IssuerKey] = of.Grants
		}
	}
	if t := f.InDoubt(); t != nil {
		f.Secret.Terms, f.Secret.Refused, err = r.readSecretTerms(ctx, f, t)
	}
	return unreadIf(err, f)
}

// unreadIf has the facts say nothing of the Secret after an error, which it returns.
func unreadIf(err error, f *issuer.Facts) error {
	if err != nil {
		f.Secret = issuer.Secret{Ownership: issuer.Unread}
		f.Failure, _ = triage(err)
	}
	return err
}

func (r *credentialReconciler) readDesired(ctx context.Context, f *issuer.Facts, key *issuerkey.State) (issuer.Desired, error) {
	if key == nil || len(key.Published) == 0 {
		return issuer.Desired{}, notReady(f.Key.Name, key)
	}
	desired, err := issuer.Resolve(f, key.Settings, key.Grants, func(source v1alpha1.ClaimSource) ([]byte, error) {
		return r.readSource(ctx, f.Name.Namespace, source)
	})
	if err == nil && key.Grants == nil {
		err = notReady(f.Key.Name, key)
	}
	return desired, err
}

// readCredential reads past the cache where a stale answer would revoke a token or lift
// a suspension.
func (r *credentialReconciler) readCredential(ctx context.Context, name types.NamespacedName) (*v1alpha1.SDCredential, issuer.Presence, error) {
	if !r.watches(name.Namespace) {
		return nil, issuer.Unseen, nil
	}
	credential, err := find[v1alpha1.SDCredential](ctx, r.client, name)
	r.remembered.ifPresent(name, func(c *credentialRecord) {
		if c.credential != nil && credential != nil && newer(c.credential, credential) {
			credential = c.credential
		} else {
			c.credential = nil
		}
	})
	atStake := func(t ledger.Token) bool {
		return t.Status != statuslist.Revoked &&
			(credential == nil || credential.UID != t.UID || t.Paused && credential.Spec.State == v1alpha1.StateActive || issuer.Superseded(credential, t.Content))
	}
	if err == nil && slices.ContainsFunc(r.ledger.Tokens(name), atStake) {
		credential, err = find[v1alpha1.SDCredential](ctx, r.live, name)
	}
	switch {
	case apierrors.IsForbidden(err):
		return nil, issuer.Unseen, nil
	case credential == nil:
		return nil, issuer.Absent, err
	case credential.DeletionTimestamp != nil:
		return credential, issuer.Deleting, nil
	}
	return credential, issuer.Present, nil
}

// readNamespace gives no labels under --namespaces, which has no right to read them.
func (o *operator) readNamespace(ctx context.Context, name string) (grant.Namespace, error) {
	var namespace corev1.Namespace
	var err error
	if len(o.Namespaces) == 0 {
		err = o.client.Get(ctx, nameIn("", name), &namespace)
	}
	return grant.Namespace{Name: name, Labels: namespace.Labels}, err
}

func (r *credentialReconciler) readKey(ctx context.Context, credential *v1alpha1.SDCredential) (issuer.Key, *issuerkey.State) {
	key := issuer.Key{Name: credential.Spec.IssuerKeyRef.From(credential.Namespace)}
	key.Unwatched, key.Unreadable = !r.watches(key.Name.Namespace), r.unreadable(key.Name.Namespace)
	i := r.currentKey(key.Name)
	if i == nil && !key.Unwatched {
		object, _ := find[v1alpha1.IssuerKey](ctx, r.client, key.Name) // one that cannot be read is not ready
		key.Unmanaged = object != nil                                  // the key's first reconcile wakes its credentials
	}
	key.Fault, _ = triage(notReady(key.Name, i))
	if key.Fault == nil {
		key.ID, key.Chain, key.HasStatus = i.Signer.ID, issuance.ChainDigest(i.Signer.Certificates), i.Settings.HasStatus
	}
	return key, i
}

// currentKey returns nil in a namespace that cannot be read, where the key and its grants may
// have changed unseen.
func (r *credentialReconciler) currentKey(name types.NamespacedName) *issuerkey.State {
	if r.unreadable(name.Namespace) {
		return nil
	}
	return r.key(name)
}

func (r *credentialReconciler) readPace(f *issuer.Facts) issuer.Pace {
	c := r.remembered.get(f.Name)
	if r.Now().Round(0).Before(c.turnGivenAt) { // the clock was set back
		c.Turn = time.Time{}
	}
	c.ToldUnwatched = c.toldUnwatched == f.Credential.Generation
	return c.Pace
}

// readSecretTerms asks the grants about what the Secret's tokens say. If the tokens cannot
// tell, it returns neither terms nor a refusal.
func (r *credentialReconciler) readSecretTerms(ctx context.Context, f *issuer.Facts, t *ledger.Token) (_ *grant.Terms, refused bool, _ error) {
	secret, err := r.wholeSecret(ctx, f)
	key := r.key(t.IssuerKey)
	if err != nil || key == nil {
		return nil, false, err
	}
	claims, hidden, unreadable := issuance.ReadBack(secret.Data, key.Settings.Format)
	if unreadable == nil {
		if terms, refusal := f.Grants[t.IssuerKey].Reconsider(f.Namespace, t.Terms, grant.SubjectOf(f.Credential, claims, hidden)); refusal == nil {
			return &terms, false, nil
		}
	}
	return nil, unreadable == nil, nil
}
