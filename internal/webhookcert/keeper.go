// Package webhookcert makes and renews the verifier's serving certificate, and
// tells its clients whom to trust.
//
// Beside a Service NAME it keeps the Secret NAME-ca, which only the controller
// reads; the Secret NAME-tls, which the verifier mounts; and the ConfigMap NAME-ca,
// for clients. Trust is always published before a certificate needs it.
package webhookcert

import (
	"bytes"
	"context"
	"fmt"
	"slices"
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
	// handover is how long a verifier may go on serving a replaced certificate.
	handover = 10 * time.Minute

	keyAuthorities = "authorities.v1.pem"
	keyBundle      = "ca.crt"
	// keyFormer holds the bundle from before the authority's Secret was deleted.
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
	authorities, err := k.syncAuthorities(ctx, now)
	if err != nil {
		return err
	}
	var serving corev1.Secret
	if err := k.getOwn(ctx, "Secret", "-tls", &serving); err != nil {
		return err
	}
	data, err := servingData(serving.Data, authorities, k.names(), now)
	if err != nil {
		return fmt.Errorf("signing the verifier's certificate: %w", err)
	}
	bundle := slices.Concat(data[keyBundle], data[keyFormer])
	if err := k.editWebhook(ctx, func([]byte) []byte { return bundle }); err != nil {
		return err
	}
	if err := k.syncConfigMap(ctx, bundle); err != nil {
		return err
	}
	return k.applySecret(ctx, &serving, corev1.SecretTypeTLS, data)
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

// servingData returns what the verifier's Secret should hold, given what it does.
func servingData(current map[string][]byte, authorities []pair, names []string, now time.Time) (map[string][]byte, error) {
	bundle, former := encodeBundle(authorities), current[keyFormer]
	leaf, err := parsePair(current[corev1.TLSCertKey], current[corev1.TLSPrivateKeyKey])
	trusted := err == nil && leaf.trustedBy(bundle, now)
	switch {
	case trusted && leaf.age(now) >= handover:
		former = nil
	case !trusted && !bytes.Contains(bundle, current[keyBundle]):
		former = current[keyBundle]
	}
	if !trusted || !leaf.isFor(names) || !leaf.outlives(now.Add(leafAhead)) {
		if leaf, err = newLeaf(authorities, names, now); err != nil {
			return nil, err
		}
	}
	data := map[string][]byte{corev1.TLSCertKey: leaf.certPEM, corev1.TLSPrivateKeyKey: leaf.keyPEM, keyBundle: bundle}
	if len(former) > 0 {
		data[keyFormer] = former
	}
	return data, nil
}

func (k *Keeper) names() []string {
	short := k.Service.Name + "." + k.Service.Namespace
	return append([]string{short + ".svc", short + ".svc.cluster.local", short, k.Service.Name}, k.ExtraNames...)
}
