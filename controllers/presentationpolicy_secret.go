package controllers

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
)

const policyKind = "PresentationPolicy"

// syncSecret writes the Secret that a policy names, deletes the one that it named
// before, and notes the outcome in object's status.
func (r *policyReconciler) syncSecret(ctx context.Context, object *v1alpha1.PresentationPolicy) error {
	if object.Spec.SecretName != "" {
		if err := r.writeSecret(ctx, object); err != nil {
			return err
		}
	} else {
		object.Status.TokenHash, object.Status.CertificateExpiresAt = "", nil
	}
	if former := object.Status.SecretName; former != "" && former != object.Spec.SecretName {
		secret, err := find[corev1.Secret](ctx, r.live, nameIn(object.Namespace, former))
		if secret != nil && metav1.IsControlledBy(secret, object) {
			err = client.IgnoreNotFound(r.client.Delete(ctx, secret, client.Preconditions{UID: &secret.UID}))
		}
		if err != nil {
			return fmt.Errorf("deleting Secret %s: %w", former, err)
		}
	}
	object.Status.SecretName = object.Spec.SecretName
	return nil
}

// writeSecret reads past the cache, which holds no Secret's data and no Secret without our label.
func (r *policyReconciler) writeSecret(ctx context.Context, object *v1alpha1.PresentationPolicy) error {
	name := nameIn(object.Namespace, object.Spec.SecretName)
	stored, err := find[corev1.Secret](ctx, r.live, name)
	if err != nil {
		return fmt.Errorf("reading Secret %s: %w", name.Name, err)
	}
	if stored != nil && !belongsToPolicy(stored, object) {
		return issuer.Faultf(v1alpha1.ReasonSecretConflict, "Secret %s is not this policy's, so it is left alone; delete it, or set another spec.secretName", name.Name)
	}
	if stored != nil { // so that guards are let in after a restore, whatever stands in the way below
		noteToken(object, stored)
	}
	if _, err := guardapi.ParseURL(r.VerifierURL); err != nil {
		return issuer.Faultf(v1alpha1.ReasonNoEndpoint, "Secret %s is not written, since the verifier's address %s %v, and give the controller that address as --verifier-url", name.Name, r.VerifierURL, err)
	}
	ca, err := r.verifierCA.get(ctx)
	if err != nil {
		return issuer.Faultf(v1alpha1.ReasonSourceMissing, "Secret %s waits for the verifier's CA: %v", name.Name, err)
	}
	wanted := policySecret(stored, object, r.VerifierURL, ca)
	end, uncertified := r.certify(ctx, object, wanted) // the rest is written all the same
	switch {
	case stored == nil:
		err = r.client.Create(ctx, wanted)
	case !equality.Semantic.DeepEqual(wanted, stored):
		err = r.client.Update(ctx, wanted)
	}
	if err != nil {
		return fmt.Errorf("writing Secret %s: %w", name.Name, err)
	}
	noteToken(object, wanted)
	object.Status.CertificateExpiresAt = end
	return uncertified
}

// bundleToken matches what [rand.Text] returns. Anything else in its place is replaced, since
// it might be easy to guess.
var bundleToken = regexp.MustCompile(`^[A-Z2-7]{26,64}$`)

func noteToken(object *v1alpha1.PresentationPolicy, secret *corev1.Secret) {
	if token := secret.Data[mount.BundleTokenFile]; bundleToken.Match(token) {
		object.Status.TokenHash = fmt.Sprintf("%x", sha256.Sum256(token))
	}
}

// headerNames lists the mapped headers, one a line. What is no header's name makes the
// policy invalid, and is left out.
func headerNames(object *v1alpha1.PresentationPolicy) []byte {
	lines := []byte{}
	for _, name := range slices.Sorted(maps.Keys(object.Spec.Headers)) {
		if httpguts.ValidHeaderFieldName(name) {
			lines = append(lines, name+"\n"...)
		}
	}
	return lines
}

// belongsToPolicy also accepts the Secret of an earlier policy of this name, and one
// that a backup restored without its owner.
func belongsToPolicy(secret *corev1.Secret, object *v1alpha1.PresentationPolicy) bool {
	use, owner := secret.Labels[v1alpha1.LabelUse], metav1.GetControllerOfNoCopy(secret)
	if owner == nil {
		return use == v1alpha1.UsePolicy && string(secret.Data[mount.PolicyFile]) == client.ObjectKeyFromObject(object).String()
	}
	return (use == v1alpha1.UsePolicy || use == "") &&
		owner.Kind == policyKind && owner.Name == object.Name && strings.HasPrefix(owner.APIVersion, v1alpha1.GroupVersion.Group+"/")
}

// policySecret returns what stored, which may be nil, should become. Entries, labels
// and annotations that others have added stay.
func policySecret(stored *corev1.Secret, object *v1alpha1.PresentationPolicy, verifierURL string, ca []byte) *corev1.Secret {
	secret := stored.DeepCopy()
	if secret == nil {
		secret = &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: object.Namespace, Name: object.Spec.SecretName}}
	}
	if secret.Data == nil {
		secret.Data = map[string][]byte{}
	}
	maps.Copy(secret.Data, map[string][]byte{
		mount.VerifierURLFile: []byte(verifierURL),
		mount.PolicyFile:      []byte(client.ObjectKeyFromObject(object).String()),
		mount.CAFile:          append([]byte{}, ca...), // nil would be sent as null, which is no entry
		mount.HeadersFile:     headerNames(object),
	})
	if !bundleToken.Match(secret.Data[mount.BundleTokenFile]) {
		secret.Data[mount.BundleTokenFile] = []byte(rand.Text())
	}
	metav1.SetMetaDataLabel(&secret.ObjectMeta, v1alpha1.LabelUse, v1alpha1.UsePolicy)
	issuer.Adopt(secret, object, policyKind)
	return secret
}

// HasGuards reports whether some policy has a Secret, so that pods may have the
// verifier's CA mounted. In doubt it says yes.
func HasGuards(ctx context.Context, cache client.Reader) bool {
	var policies v1alpha1.PresentationPolicyList
	err := cache.List(ctx, &policies, client.UnsafeDisableDeepCopy)
	return err != nil || slices.ContainsFunc(policies.Items, func(p v1alpha1.PresentationPolicy) bool { return p.Spec.SecretName != "" })
}
