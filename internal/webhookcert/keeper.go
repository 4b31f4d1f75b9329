// Package webhookcert makes and renews the verifier's serving certificate, and
// tells its clients whom to trust.
//
// Beside a Service NAME it keeps the Secret NAME-ca, which only the controller
// reads; the Secret NAME-tls, which the verifier mounts; and the ConfigMap NAME-ca,
// for clients. Trust is always published before a certificate needs it. That holds for
// a certificate that someone else makes too, which is why the verifier mounts a copy.
package webhookcert

import (
	"context"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"
)

const (
	// interval bounds how long a new webhook configuration is without its bundle.
	// Polling needs only the right to get four objects by name.
	interval = 5 * time.Second

	keyAuthorities = "authorities.v1.pem"
	keyBundle      = "ca.crt"
	// keyFormer holds the bundle from before a change of CA.
	keyFormer = "former-ca.crt"
)

// A Keeper is a manager's runnable.
type Keeper struct {
	// Elected is closed when this process leads.
	Elected <-chan struct{}
	// Reader must not be a cache.
	Reader client.Reader
	Writer client.Writer
	Now    func() time.Time

	// Service is the verifier's.
	Service types.NamespacedName
	// ExtraNames are DNS names and addresses beside those of the Service.
	ExtraNames []string
	// Webhook names a ValidatingWebhookConfiguration, or is empty.
	Webhook string
	// Source, if set, names a Secret beside the Service whose tls.crt, tls.key and
	// ca.crt are handed on. The keeper then makes no certificate.
	Source string
	// Mounted reports whether pods may have the bundle mounted. They learn of a new CA
	// late, so its certificate is then held back. If nil, none is.
	Mounted func(context.Context) bool

	published, served stopwatch
}

// Bundle returns the CAs that the verifier's clients are told to trust.
func (k *Keeper) Bundle(ctx context.Context) ([]byte, error) {
	var published corev1.ConfigMap
	if err := k.getOwn(ctx, "ConfigMap", "-ca", &published); err != nil {
		return nil, err
	}
	if published.Data[keyBundle] == "" {
		return nil, fmt.Errorf("the ConfigMap %s has no %s yet; the controller's log says why", client.ObjectKeyFromObject(&published), keyBundle)
	}
	return []byte(published.Data[keyBundle]), nil
}

// NeedLeaderElection is false: after a reinstall the old leader's lease runs on, and
// pods would be refused until it ends.
func (k *Keeper) NeedLeaderElection() bool { return false }

// Start runs until the context ends. Only the leader makes certificates.
func (k *Keeper) Start(ctx context.Context) error {
	repeat(ctx, k.Elected, k.fillWebhook)
	repeat(ctx, nil, k.Sync)
	return nil
}

func repeat(ctx context.Context, until <-chan struct{}, step func(context.Context) error) {
	for ctx.Err() == nil {
		attempt, cancel := context.WithTimeout(ctx, time.Minute)
		if err := step(attempt); err != nil && ctx.Err() == nil {
			log.FromContext(ctx).Error(err, "Cannot keep the verifier's certificate; trying again")
		}
		cancel()
		select {
		case <-until:
			return
		case <-ctx.Done():
		case <-time.After(interval):
		}
	}
}

// Sync brings all four objects up to date. It writes only what differs.
func (k *Keeper) Sync(ctx context.Context) error {
	now := k.Now()
	var secret corev1.Secret
	if err := k.getOwn(ctx, "Secret", "-tls", &secret); err != nil {
		return err
	}
	s := parseServing(secret.Data)
	wanted, err := k.offer(ctx, s.leaf, now)
	if err != nil {
		return err
	}
	s = s.trusting(wanted.bundle, k.served.elapsed(s.leaf.certPEM, now), now)
	if err := k.publish(ctx, s.published()); err != nil {
		return err
	}
	k.published.note(s.published(), now)

	tooEarly := k.Mounted != nil && k.published.elapsed(s.published(), now) < lead && s.needsNewTrust(wanted.leaf, now) && k.Mounted(ctx)
	if wanted.flaw == nil && !tooEarly {
		s.leaf = wanted.leaf
	}
	if s.leaf.certificate != nil {
		if err := k.applySecret(ctx, &secret, corev1.SecretTypeTLS, s.data()); err != nil {
			return err
		}
		k.served.note(s.leaf.certPEM, now)
	}
	return wanted.flaw
}

func (k *Keeper) publish(ctx context.Context, bundle []byte) error {
	if err := k.editWebhook(ctx, func([]byte) []byte { return bundle }); err != nil {
		return err
	}
	return k.syncConfigMap(ctx, bundle)
}

func (k *Keeper) syncAuthorities(ctx context.Context, now time.Time) (authorities []pair, err error) {
	var secret corev1.Secret
	if err := k.getOwn(ctx, "Secret", "-ca", &secret); err != nil {
		return nil, err
	}
	if secret.ResourceVersion != "" {
		if authorities, err = parseAuthorities(secret.Data[keyAuthorities]); err != nil {
			return nil, fmt.Errorf("cannot read %s of the Secret %s: %w; restore it, or delete it to get a new CA",
				keyAuthorities, client.ObjectKeyFromObject(&secret), err)
		}
	}
	if authorities, err = renewAuthorities(authorities, now); err != nil {
		return nil, fmt.Errorf("making a CA: %w", err)
	}
	data := map[string][]byte{keyAuthorities: encodeAuthorities(authorities)}
	return authorities, k.applySecret(ctx, &secret, corev1.SecretTypeOpaque, data)
}

func (k *Keeper) names() []string {
	short := k.Service.Name + "." + k.Service.Namespace
	return append([]string{short + ".svc", short + ".svc.cluster.local", short, k.Service.Name}, k.ExtraNames...)
}
