package podendpoint

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sync/semaphore"
	authenticationv1 "k8s.io/api/authentication/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	vci "github.com/sdjwt-operator/sdjwt-operator/internal/exchange/openid4vci"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
)

const (
	accountPrefix = "system:serviceaccount:"
	extraPodName  = "authentication.kubernetes.io/pod-name"
	extraPodUID   = "authentication.kubernetes.io/pod-uid"

	// maxAPICalls leaves the API server's share for this account to the reconcilers.
	maxAPICalls = 32
)

// An identity is a pod, as its token names it.
type identity struct {
	Namespace string    `json:"ns"`
	Account   string    `json:"sa"`
	Pod       string    `json:"pod"`
	UID       types.UID `json:"uid"`
}

func (i identity) clientID() string { return accountPrefix + i.Namespace + ":" + i.Account }

// An attestor asks the API server about tokens and pods.
type attestor struct {
	Options
	// Anyone can cause a review, so a flood of them must not take the lookups' turns.
	reviews, lookups *semaphore.Weighted
}

func newAttestor(o Options) *attestor {
	return &attestor{o, semaphore.NewWeighted(maxAPICalls), semaphore.NewWeighted(maxAPICalls)}
}

// checkAudience refuses a token that is for anyone else as well, who could then pose as the
// pod. TokenReview would accept it.
func checkAudience(token, url string) error {
	jwt, err := jose.ParseJWT(token)
	if err != nil {
		return refuse(vci.InvalidClient, "client_assertion is not a service account token")
	}
	if jwt.Audience() != url {
		return refuse(vci.InvalidClient, "the token's audience must be %s, and no other", url)
	}
	return nil
}

// review returns the pod that a token is bound to.
func (a *attestor) review(ctx context.Context, token string) (identity, error) {
	if err := a.reviews.Acquire(ctx, 1); err != nil {
		return identity{}, fmt.Errorf("waiting to review a token: %w", err)
	}
	defer a.reviews.Release(1)
	review := &authenticationv1.TokenReview{Spec: authenticationv1.TokenReviewSpec{Token: token, Audiences: []string{a.URL}}}
	switch err := a.Reviews.Create(ctx, review); {
	case apierrors.IsForbidden(err):
		return identity{}, a.forbidden("", "review tokens")
	case err != nil:
		return identity{}, fmt.Errorf("reviewing a token: %w", err)
	}
	user := review.Status.User
	name, isAccount := strings.CutPrefix(user.Username, accountPrefix)
	namespace, account, _ := strings.Cut(name, ":")
	switch {
	case !review.Status.Authenticated || !slices.Contains(review.Status.Audiences, a.URL):
		return identity{}, refuse(vci.InvalidClient, "the API server does not accept the token: it has expired, its pod or account was deleted, or it is not this cluster's")
	case !isAccount || len(user.Extra[extraPodName]) != 1 || len(user.Extra[extraPodUID]) != 1:
		return identity{}, refuse(vci.InvalidClient, "the token is not bound to a pod; use a projected serviceAccountToken")
	}
	return identity{namespace, account, user.Extra[extraPodName][0], types.UID(user.Extra[extraPodUID][0])}, nil
}

// pod returns the pod as it is now, or refuses with code. The API server goes on accepting
// a deleted pod's token for ten seconds, and a finished pod's until it expires.
func (a *attestor) pod(ctx context.Context, who identity, code vci.Code) (issuance.Pod, error) {
	if !a.Watches(who.Namespace) {
		return issuance.Pod{}, refuse(code, "the controller does not serve the namespace %s", who.Namespace)
	}
	if err := a.lookups.Acquire(ctx, 1); err != nil {
		return issuance.Pod{}, fmt.Errorf("waiting to read a pod: %w", err)
	}
	defer a.lookups.Release(1)
	var pod corev1.Pod
	switch err := a.Pods.Get(ctx, types.NamespacedName{Namespace: who.Namespace, Name: who.Pod}, &pod); {
	case apierrors.IsForbidden(err):
		return issuance.Pod{}, a.forbidden(who.Namespace, "read pods in the namespace "+who.Namespace)
	case err != nil && !apierrors.IsNotFound(err):
		return issuance.Pod{}, fmt.Errorf("reading the pod %s/%s: %w", who.Namespace, who.Pod, err)
	case err != nil, pod.UID != who.UID, pod.DeletionTimestamp != nil && !a.Now().Before(pod.DeletionTimestamp.Time):
		// The timestamp is the end of its grace period. Until then it may have calls to finish.
		return issuance.Pod{}, refuse(code, "the pod %s was deleted", who.Pod)
	case pod.Status.Phase == corev1.PodSucceeded || pod.Status.Phase == corev1.PodFailed:
		return issuance.Pod{}, refuse(code, "the pod %s has finished", who.Pod)
	case pod.Spec.ServiceAccountName != who.Account:
		return issuance.Pod{}, refuse(code, "the pod %s does not run as the token's service account", who.Pod)
	}
	return issuance.Pod{Name: pod.Name, UID: string(pod.UID), Node: pod.Spec.NodeName, Images: imagesOf(&pod.Spec)}, nil
}

// forbidden is the answer when the controller lacks a right, which is no fault of the pod.
func (a *attestor) forbidden(namespace, what string) error {
	a.Forbidden(namespace)
	return refuse(vci.TemporarilyUnavailable, "the controller may not %s; its administrator must give it that right", what)
}

// imagesOf counts init and ephemeral containers too, since they can read the pod's token.
func imagesOf(spec *corev1.PodSpec) (images []string) {
	add := func(image string) {
		if !slices.Contains(images, image) {
			images = append(images, image)
		}
	}
	for _, container := range slices.Concat(spec.Containers, spec.InitContainers) {
		add(container.Image)
	}
	for _, container := range spec.EphemeralContainers {
		add(container.Image)
	}
	return images
}
