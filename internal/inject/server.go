package inject

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	registrationv1 "k8s.io/api/admissionregistration/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/sdjwt-operator/sdjwt-operator/internal/webhookcert"
)

// Serve has a manager serve the webhook, whether it leads or not. The certificate is for a
// Service, and its CA goes into the MutatingWebhookConfiguration of the Service's name.
func Serve(mgr manager.Manager, s Settings, listener net.Listener, service types.NamespacedName) error {
	webhook, err := NewWebhook(s, metrics.Registry)
	if err != nil {
		return err
	}
	routes := http.NewServeMux()
	routes.Handle("POST "+Route, webhook)
	t := &trust{name: service.Name, reader: mgr.GetAPIReader(), writer: mgr.GetClient()}
	t.certificate = webhookcert.NewDirect(webhookcert.DirectOptions{
		Host: service.Name + "." + service.Namespace + ".svc", Name: service,
		Reader: t.reader, Writer: t.writer, Now: time.Now, Changed: func(context.Context) {},
	})
	return errors.Join(mgr.Add(t), mgr.AddReadyzCheck("injection", t.ready), mgr.Add(&manager.Server{
		Name: "injection", ShutdownTimeout: new(5 * time.Second),
		Server:   &http.Server{Handler: routes, ReadTimeout: 30 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute},
		Listener: tls.NewListener(listener, &tls.Config{GetCertificate: t.certificate.GetCertificate, MinVersion: tls.VersionTLS12}),
	}))
}

// A trust makes the API server accept this replica's certificate.
type trust struct {
	certificate *webhookcert.Direct
	name        string
	reader      client.Reader
	writer      client.Writer
	tried       atomic.Bool
}

func (t *trust) NeedLeaderElection() bool { return false }

// ready waits for one attempt, and not for success: pods fetch credentials from the same replicas.
func (t *trust) ready(*http.Request) error {
	if !t.tried.Load() {
		return errors.New("the injection webhook has no certificate yet")
	}
	return nil
}

func (t *trust) Start(ctx context.Context) error {
	wait.UntilWithContext(ctx, func(ctx context.Context) {
		attempt, cancel := context.WithTimeout(ctx, 10*time.Second)
		defer cancel()
		err := errors.Join(t.certificate.Sync(attempt), retry.RetryOnConflict(retry.DefaultRetry, func() error { return t.publish(attempt) }))
		if err != nil && ctx.Err() == nil {
			log.FromContext(ctx).Error(err, "Cannot keep the injection webhook's certificate; trying again")
		}
		t.tried.Store(true)
	}, 5*time.Second)
	return nil
}

func (t *trust) publish(ctx context.Context) error {
	bundle, err := t.certificate.Bundle(ctx)
	if err != nil {
		return err
	}
	var configuration registrationv1.MutatingWebhookConfiguration
	err = t.reader.Get(ctx, client.ObjectKey{Name: t.name}, &configuration)
	stale := false
	for i := range configuration.Webhooks {
		config := &configuration.Webhooks[i].ClientConfig
		stale = stale || !bytes.Equal(config.CABundle, bundle)
		config.CABundle = bundle
	}
	if stale {
		err = t.writer.Update(ctx, &configuration, client.FieldOwner("sdjwt-operator"))
	}
	if client.IgnoreNotFound(err) != nil { // an installer may create it last
		return fmt.Errorf("setting the caBundle of the MutatingWebhookConfiguration %s: %w", t.name, err)
	}
	return nil
}
