// Package webhookcert makes and renews TLS certificates, and tells their clients whom to
// trust: a [Keeper] the verifier's, a [Direct] the controller's own, and an [Authority] those
// of guarded services.
//
// Trust is always published before a certificate needs it; start at handover.go. That holds
// for a certificate that someone else makes too, which is why servers use a copy.
package webhookcert

import (
	"context"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
)

// interval bounds how long a new webhook configuration is without its bundle.
// Polling needs only the right to get a few objects by name.
const interval = 5 * time.Second

// A Keeper is a manager's runnable. Beside the verifier's Service NAME it keeps the Secret
// NAME-ca, which only the controller reads; the Secret NAME-tls, which the verifier mounts;
// and the ConfigMap NAME-ca, for clients.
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
	// MountDelay is [DefaultMountDelay] if zero.
	MountDelay time.Duration

	timers timers
}

func (k *Keeper) store() store { return store{k.Reader, k.Writer, k.Service} }

// Bundle returns the CAs that the verifier's clients are told to trust.
func (k *Keeper) Bundle(ctx context.Context) ([]byte, error) {
	var published corev1.ConfigMap
	if err := k.store().getOwn(ctx, "ConfigMap", "-ca", &published); err != nil {
		return nil, err
	}
	if published.Data[mount.CAFile] == "" {
		return nil, fmt.Errorf("the ConfigMap %s has no %s yet; the controller's log says why", client.ObjectKeyFromObject(&published), mount.CAFile)
	}
	return []byte(published.Data[mount.CAFile]), nil
}

// NeedLeaderElection is false: after a reinstall the old leader's lease runs on, and
// pods would be refused until it ends.
func (k *Keeper) NeedLeaderElection() bool { return false }

// Start runs until the context ends. Only the leader makes certificates.
func (k *Keeper) Start(ctx context.Context) error {
	repeat(ctx, k.Elected, k.Service, k.fillWebhook)
	repeat(ctx, nil, k.Service, k.Sync)
	return nil
}

func repeat(ctx context.Context, until <-chan struct{}, name types.NamespacedName, step func(context.Context) error) {
	for ctx.Err() == nil {
		attempt, cancel := context.WithTimeout(ctx, 4*interval)
		if err := step(attempt); err != nil && ctx.Err() == nil {
			log.FromContext(ctx).Error(err, "Cannot keep a certificate; trying again", "for", name)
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
	_, err := handover{
		store: k.store(), suffix: "-tls", offer: k.offer, publish: k.publish, mountDelay: k.MountDelay, timers: &k.timers,
		mounted: func(ctx context.Context) bool { return k.Mounted != nil && k.Mounted(ctx) },
	}.advance(ctx, k.Now())
	return err
}

func (k *Keeper) offer(ctx context.Context, leaf pair, now time.Time) (offer, error) {
	if k.Source == "" {
		return k.store().ownOffer(ctx, leaf, k.names(), now)
	}
	var secret corev1.Secret
	key := client.ObjectKey{Namespace: k.Service.Namespace, Name: k.Source}
	if err := k.Reader.Get(ctx, key, &secret); err != nil {
		return offer{}, fmt.Errorf("reading the Secret %s, which should hold the verifier's certificate: %w", key, err)
	}
	o := givenOffer(secret.Data, "the Secret "+key.String(), now)
	if len(o.bundle) == 0 {
		return o, fmt.Errorf("the Secret %s has no certificate in %s; put the CA of its tls.crt there", key, mount.CAFile)
	}
	return o, nil
}

func (k *Keeper) publish(ctx context.Context, bundle []byte) error {
	if err := k.editWebhook(ctx, func([]byte) []byte { return bundle }); err != nil {
		return err
	}
	return k.store().syncConfigMap(ctx, bundle)
}

func (k *Keeper) names() []string {
	short := k.Service.Name + "." + k.Service.Namespace
	return append([]string{short + ".svc", short + ".svc.cluster.local", short, k.Service.Name}, k.ExtraNames...)
}
