package webhookcert

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"maps"

	admissionv1 "k8s.io/api/admissionregistration/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime"
	applycorev1 "k8s.io/client-go/applyconfigurations/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
)

const (
	labelManagedBy = "app.kubernetes.io/managed-by"
	manager        = "sdjwt-operator"
)

// A store is the Secrets and the ConfigMap whose names start alike.
type store struct {
	reader client.Reader
	writer client.Writer
	name   client.ObjectKey
}

// getOwn reads one of the objects. If there is none, it
// sets only the name. It refuses an object that someone else made.
func (s store) getOwn(ctx context.Context, kind, suffix string, object client.Object) error {
	key := client.ObjectKey{Namespace: s.name.Namespace, Name: s.name.Name + suffix}
	switch err := s.reader.Get(ctx, key, object); {
	case apierrors.IsNotFound(err):
		object.SetNamespace(key.Namespace)
		object.SetName(key.Name)
	case err != nil:
		return fmt.Errorf("reading the %s %s: %w", kind, key, err)
	case object.GetLabels()[labelManagedBy] != manager:
		return fmt.Errorf("the %s %s lacks the label %s=%s, so it is someone else's; remove it", kind, key, labelManagedBy, manager)
	}
	return nil
}

func (s store) applySecret(ctx context.Context, current *corev1.Secret, kind corev1.SecretType, data map[string][]byte) error {
	if maps.EqualFunc(current.Data, data, bytes.Equal) {
		return nil
	}
	return s.apply(ctx, "Secret", current, applycorev1.Secret(current.Name, current.Namespace).
		WithResourceVersion(current.ResourceVersion).
		WithLabels(map[string]string{labelManagedBy: manager}).
		WithType(kind).
		WithData(data))
}

func (s store) syncConfigMap(ctx context.Context, bundle []byte) error {
	var current corev1.ConfigMap
	if err := s.getOwn(ctx, "ConfigMap", "-ca", &current); err != nil || current.Data[mount.CAFile] == string(bundle) {
		return err
	}
	return s.apply(ctx, "ConfigMap", &current, applycorev1.ConfigMap(current.Name, current.Namespace).
		WithResourceVersion(current.ResourceVersion).
		WithLabels(map[string]string{labelManagedBy: manager}).
		WithData(map[string]string{mount.CAFile: string(bundle)}))
}

// apply also creates: unlike a POST, it lets a Role limit creation to one name.
func (s store) apply(ctx context.Context, kind string, current client.Object, wanted runtime.ApplyConfiguration) error {
	key := client.ObjectKeyFromObject(current)
	if err := s.writer.Apply(ctx, wanted, client.FieldOwner(manager), client.ForceOwnership); err != nil {
		return fmt.Errorf("writing the %s %s: %w", kind, key, err)
	}
	log.FromContext(ctx).Info("Wrote certificates", "kind", kind, "object", key)
	return nil
}

// fillWebhook gives the published bundle to a webhook that has none. It replaces no
// bundle, since the leader may have just written a newer one.
func (k *Keeper) fillWebhook(ctx context.Context) error {
	var published corev1.ConfigMap
	if err := k.store().getOwn(ctx, "ConfigMap", "-ca", &published); err != nil {
		return err
	}
	return k.editWebhook(ctx, func(current []byte) []byte {
		return []byte(cmp.Or(string(current), published.Data[mount.CAFile]))
	})
}

// editWebhook lets a missing configuration be: an installer may create it last.
func (k *Keeper) editWebhook(ctx context.Context, wanted func(current []byte) []byte) error {
	if k.Webhook == "" {
		return nil
	}
	var configuration admissionv1.ValidatingWebhookConfiguration
	err := k.Reader.Get(ctx, client.ObjectKey{Name: k.Webhook}, &configuration)
	changed := false
	for i := range configuration.Webhooks {
		config := &configuration.Webhooks[i].ClientConfig
		bundle := wanted(config.CABundle)
		changed = changed || !bytes.Equal(config.CABundle, bundle)
		config.CABundle = bundle
	}
	if err == nil && changed {
		err = k.Writer.Update(ctx, &configuration, client.FieldOwner(manager))
	}
	if client.IgnoreNotFound(err) != nil {
		return fmt.Errorf("setting the caBundle of the ValidatingWebhookConfiguration %s: %w", k.Webhook, err)
	}
	return nil
}
