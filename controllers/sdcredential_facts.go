package controllers

import (
	"context"
	"errors"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
)

// readFacts returns what is known of an SDCredential, and the issuer that it names. If
// only a part could not be read, it returns the rest with the error, since a suspension
// must not wait for that.
func (r *credentialReconciler) readFacts(ctx context.Context, name types.NamespacedName) (f *issuer.Facts, key *keyState, err error) {
	f = &issuer.Facts{Name: name}
	if f.Credential, f.Presence, err = r.readCredential(ctx, name); err != nil {
		return nil, nil, err
	}
	if f.Namespace, err = r.readNamespace(ctx, name.Namespace); err != nil && (f.Presence == issuer.Present || !apierrors.IsNotFound(err)) {
		return nil, nil, err
	}

	var wishErr, secretErr error
	if f.Credential != nil {
		if f.Key, key = r.readKey(ctx, f.Credential); !f.Key.HandsOff {
			f.Wish, wishErr = r.readWish(ctx, f, key)
			f.Wish.Fault, wishErr = triage(wishErr)
			f.Secret, secretErr = r.readSecret(ctx, f.Credential)
			f.Pace = r.readPace(f)
			if f.ForPods() {
				f.Endpoint = r.pods.readEndpoint(ctx, name)
			}
		}
	}

	// The receipt has been admitted by now, so its tokens are among these.
	f.Tokens, f.Grants = r.ledger.Tokens(name), map[types.NamespacedName]*grant.Set{}
	for _, t := range f.Tokens {
		of := r.currentKey(t.IssuerKey)
		if t.IssuerKey == f.Key.Name {
			of = key // the one that judged the wish
		}
		if of != nil {
			f.Grants[t.IssuerKey] = of.grants
		}
	}
	if t := f.InDoubt(); t != nil {
		f.Secret.Terms, f.Secret.Refused, secretErr = r.readSecretTerms(ctx, f, t)
	}
	if secretErr != nil {
		f.Secret = issuer.Secret{Tenure: issuer.Unread}
		f.Failure, _ = triage(secretErr)
	}
	return f, key, errors.Join(wishErr, secretErr)
}

// readCredential reads past the cache where a stale answer would revoke a token or lift
// a suspension.
func (r *credentialReconciler) readCredential(ctx context.Context, name types.NamespacedName) (*v1alpha1.SDCredential, issuer.Presence, error) {
	if !r.watches(name.Namespace) {
		return nil, issuer.Unseen, nil
	}
	credential, err := find[v1alpha1.SDCredential](ctx, r.client, name)
	credential = r.written.credential(name, credential)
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

func (r *credentialReconciler) readKey(ctx context.Context, credential *v1alpha1.SDCredential) (issuer.Key, *keyState) {
	key := issuer.Key{Name: credential.Spec.IssuerKeyRef.From(credential.Namespace)}
	key.Unwatched, key.Unreadable = !r.watches(key.Name.Namespace), r.unreadable(key.Name.Namespace)
	i := r.currentKey(key.Name)
	if i == nil && !key.Unwatched {
		object, _ := find[v1alpha1.IssuerKey](ctx, r.client, key.Name) // one that cannot be read is not ready
		key.HandsOff = object != nil                                   // the key's first reconcile wakes its credentials
	}
	if key.Fault, _ = triage(notReady(key.Name, i)); key.Fault == nil {
		key.ID, key.Chain, key.HasStatus = i.signer.ID, issuance.ChainDigest(i.signer.Certificates), i.settings.HasStatus
	}
	return key, i
}

// currentKey returns nil in a namespace that cannot be read, where the key and its grants may
// have changed unseen.
func (r *credentialReconciler) currentKey(name types.NamespacedName) *keyState {
	if r.unreadable(name.Namespace) {
		return nil
	}
	return r.issuers.get(name)
}

func (r *credentialReconciler) readPace(f *issuer.Facts) issuer.Pace {
	value, _ := r.repairs.Load(f.Name)
	repairs, _ := value.(issuer.Repairs)
	told, _ := r.toldUnwatched.Load(f.Name)
	return issuer.Pace{Turn: r.pacer.given(f.Name, r.Now()), Repairs: repairs, ToldUnwatched: told == f.Credential.Generation}
}

// readSecretTerms asks the grants about what the Secret's tokens say. If the tokens cannot
// tell, it returns neither terms nor a refusal.
func (r *credentialReconciler) readSecretTerms(ctx context.Context, f *issuer.Facts, t *ledger.Token) (_ *grant.Terms, refused bool, _ error) {
	secret, err := r.wholeSecret(ctx, f)
	key := r.issuers.get(t.IssuerKey)
	if err != nil || key == nil {
		return nil, false, err
	}
	claims, hidden, unreadable := issuance.ReadBack(secret.Data, key.settings.Format)
	if unreadable == nil {
		if terms, refusal := f.Grants[t.IssuerKey].Reconsider(f.Namespace, t.Terms, subject(f.Credential, claims, hidden)); refusal == nil {
			return &terms, false, nil
		}
	}
	return nil, unreadable == nil, nil
}
