package webhookcert_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	applycorev1 "k8s.io/client-go/applyconfigurations/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/webhookcert"
)

// newGuardedFixture has pods that mount the bundle, and a clock at which testserver's certificates are good.
func newGuardedFixture(t *testing.T) *fixture {
	f := newFixture(t)
	f.now, f.keeper.Mounted = time.Now(), func(context.Context) bool { return true }
	f.sync(0)
	return f
}

// issued returns what cert-manager would put in its Secret.
func (f *fixture) issued(authority *testserver.Authority) map[string][]byte {
	dir, data := f.TempDir(), map[string][]byte{}
	authority.WriteLoopback(f, dir, "verifier."+f.keeper.Service.Namespace+".svc")
	for _, name := range []string{"tls.crt", "tls.key", "ca.crt"} {
		text, err := os.ReadFile(filepath.Join(dir, name))
		f.must(err)
		data[name] = text
	}
	return data
}

func (f *fixture) setSource(data map[string][]byte) {
	secret := &corev1.Secret{ObjectMeta: f.meta("source"), Data: data}
	f.must(client.IgnoreNotFound(cluster.Client.Delete(f.Context(), secret)))
	f.must(cluster.Client.Create(f.Context(), secret))
	f.keeper.Source = secret.Name
}

func (f *fixture) restart() {
	k := &f.keeper
	*k = webhookcert.Keeper{Reader: k.Reader, Writer: k.Writer, Now: k.Now, Service: k.Service, Webhook: k.Webhook, Source: k.Source, Mounted: k.Mounted}
}

func TestAChangeOfCAFailsNoConnectionWhileMountsLag(t *testing.T) {
	const step, lagSteps = 30 * time.Second, 3
	newSource := func(f *fixture) { f.setSource(f.issued(testserver.NewAuthority(f, nil))) }
	deleteCA := func(f *fixture) { f.must(cluster.Client.Delete(f.Context(), &f.read().authority)) }
	for name, events := range map[string]map[int]func(*fixture){
		"a deleted CA":                     {1: deleteCA},
		"a restart in each step":           {1: deleteCA, 4: (*fixture).restart, 9: (*fixture).restart},
		"a switch to a source":             {1: newSource},
		"a second change during the first": {1: newSource, 3: newSource},
		"a second change right after it":   {1: newSource, 6: newSource},
		"a switch to a source and back":    {1: newSource, 6: func(f *fixture) { f.keeper.Source = ""; deleteCA(f) }},
		"a certificate with an intermediate": {1: func(f *fixture) {
			root := testserver.NewAuthority(f, nil)
			data := f.issued(testserver.NewAuthority(f, root))
			data["tls.crt"], data["ca.crt"] = slices.Concat(data["tls.crt"], data["ca.crt"]), root.PEM()
			f.setSource(data)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			f := newGuardedFixture(t)
			history := []*state{f.sync(time.Hour)}
			for i := 1; i <= 32; i++ {
				if event := events[i]; event != nil {
					event(f)
				}
				now := f.sync(step)
				for _, earlier := range history[max(0, len(history)-lagSteps):] {
					f.must(f.connect(earlier, now))
					f.must(f.connect(now, earlier))
				}
				history = append(history, now)
			}
			last := history[len(history)-1]
			f.wantError(f.connect(last, history[0]), "unknown authority")
			if bundle, err := f.keeper.Bundle(t.Context()); err != nil || !bytes.Equal(bundle, last.bundle()) || bytes.Count(bundle, []byte("BEGIN")) != 1 {
				t.Errorf("in the end the bundle is %s, %v", bundle, err)
			}
		})
	}
}

func TestARenewalByTheSameCAIsServedAtOnce(t *testing.T) {
	f, authority := newGuardedFixture(t), testserver.NewAuthority(t, nil)
	f.setSource(f.issued(authority))
	f.sync(0)
	f.sync(2 * time.Minute)
	renewed := f.issued(authority)
	f.setSource(renewed)
	f.restart()
	if !bytes.Equal(f.sync(0).leaf(), renewed["tls.crt"]) {
		t.Error("the renewed certificate was held back")
	}
}

func TestAFlawedSourceReplacesNoCertificate(t *testing.T) {
	f := newGuardedFixture(t)
	first, other := f.read(), f.issued(testserver.NewAuthority(t, nil))
	for cause, change := range map[string]func(map[string][]byte){
		"no certificate in ca.crt":  func(d map[string][]byte) { delete(d, "ca.crt") },
		"does not lead to ca.crt":   func(d map[string][]byte) { d["ca.crt"] = slices.Concat(other["ca.crt"], other["tls.key"]) },
		"does not match public key": func(d map[string][]byte) { d["tls.key"] = other["tls.key"] },
	} {
		data := f.issued(testserver.NewAuthority(t, nil))
		change(data)
		f.setSource(data)
		for range 2 {
			f.now = f.now.Add(time.Hour)
			f.wantError(f.keeper.Sync(t.Context()), cause)
		}
		s := f.read()
		f.must(f.connect(s, s))
		if !bytes.Equal(s.leaf(), first.leaf()) || bytes.Contains(s.bundle(), []byte("PRIVATE")) {
			t.Errorf("%s: the certificate was replaced, or a key was published", cause)
		}
	}
}

// A downWriter fails each write of a Secret while it is down.
type downWriter struct {
	client.Writer
	down bool
}

func (w *downWriter) Apply(ctx context.Context, object runtime.ApplyConfiguration, options ...client.ApplyOption) error {
	if w.down && strings.HasSuffix(*object.(*applycorev1.SecretApplyConfiguration).Name, "-serving") {
		return errors.New("the write fails")
	}
	return w.Writer.Apply(ctx, object, options...)
}

func TestTimeInWhichWritesFailDoesNotCountTowardsAChangeOfCA(t *testing.T) {
	f, writer := newFixture(t), &downWriter{Writer: cluster.Client}
	d := webhookcert.NewAuthority(webhookcert.DirectOptions{
		Name: f.keeper.Service, Reader: cluster.Client, Writer: writer, Now: f.keeper.Now, Changed: func(context.Context) {},
	})
	entries := map[string][]byte{}
	replacedAfter := func(wait time.Duration) bool {
		f.now = f.now.Add(wait)
		before := entries["tls.crt"]
		f.must(d.Sync(t.Context()))
		_, err := d.Certify(t.Context(), entries, []string{"a.b.svc"})
		f.must(err)
		return !bytes.Equal(before, entries["tls.crt"])
	}
	replacedAfter(0)
	f.must(cluster.Client.Delete(t.Context(), &corev1.Secret{ObjectMeta: f.meta("verifier-ca")}))
	writer.down = true
	f.wantError(d.Sync(t.Context()), "the write fails")
	writer.down = false
	if replacedAfter(time.Hour) || replacedAfter(webhookcert.DefaultMountDelay-time.Second) {
		t.Fatal("the new CA signs before callers can know it")
	}
	if !replacedAfter(time.Second) {
		t.Error("the new CA does not sign")
	}
}
