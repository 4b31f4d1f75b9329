package workload_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/workload"
)

func presentAndVerify(m *mounttest.Mount, transport *workload.Transport, audience string) (*sdjwt.Verified, error) {
	presentation, err := transport.Present()
	if err != nil {
		return nil, err
	}
	return m.Verify(presentation, audience)
}

func TestNoKeyIsPairedWithAnotherCredentialWhileTheKubeletSwaps(t *testing.T) {
	m := mounttest.New(t, 1)
	transport := newTransport(t, options(m))
	ctx, stop := context.WithCancel(t.Context())
	var readers sync.WaitGroup
	defer readers.Wait()
	defer stop()
	for range 3 {
		readers.Go(func() {
			for ctx.Err() == nil {
				if _, err := presentAndVerify(m, transport, audience); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	for version := 2; version < 80; version++ {
		m.Swap(m.Issue(1, nil))
		if verified, err := presentAndVerify(m, transport, audience); err != nil || verified.Claims["version"] != fmt.Sprint(version) {
			t.Fatalf("after the swap to version %d: %v, %v", version, verified, err)
		}
	}
}

func TestBadFilesFailEachRequestUntilTheyAreFixed(t *testing.T) {
	m := mounttest.New(t, 1)
	transport := newTransport(t, options(m))
	stranger := mounttest.New(t, 1).Issue(1, nil)
	key := mount.HolderKeyFile(0)
	for want, damage := range map[string]func(map[string][]byte){
		"is not the one":               func(files map[string][]byte) { files[key] = stranger[key] },
		"a key that is not beside it":  func(files map[string][]byte) { delete(files, key) },
		"its holder key":               func(files map[string][]byte) { files[key] = []byte("{") },
		"issuer.jwks is not beside it": func(files map[string][]byte) { delete(files, mount.IssuerKeysFile) },
		"UntrustedIssuer":              func(files map[string][]byte) { files[mount.IssuerKeysFile] = stranger[mount.IssuerKeysFile] },
		"no file credential":           func(files map[string][]byte) { clear(files) },
	} {
		files := m.Issue(1, nil)
		damage(files)
		m.Swap(files)
		if _, err := transport.Present(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v, want %q", err, want)
		}
		m.Swap(m.Issue(1, nil))
		if _, err := presentAndVerify(m, transport, audience); err != nil {
			t.Error(err)
		}
	}
}

func TestACredentialMayBeEarlyButNotLate(t *testing.T) {
	now := mounttest.Now
	o := options(mounttest.New(t, 1))
	o.Now = func() time.Time { return now }
	transport := newTransport(t, o)
	for age, want := range map[time.Duration]error{
		-5*time.Minute - time.Second: sdjwt.NotYetValid, -5 * time.Minute: nil,
		time.Hour - time.Second: nil, time.Hour: sdjwt.Expired,
	} {
		now = mounttest.Now.Add(age)
		if _, err := transport.Present(); !errors.Is(err, want) {
			t.Errorf("at the age of %s: %v, want %v", age, err, want)
		}
	}
}

func TestTwoAudiencesNeverSeeOneMember(t *testing.T) {
	m := mounttest.New(t, 3)
	o := options(m)
	o.Audiences = []string{"a", "b", "c"}
	seenBy := map[string]string{}
	for range 2 {
		for _, o.Audience = range []string{"c", "a", "b", "a"} {
			verified, err := presentAndVerify(m, newTransport(t, o), o.Audience)
			if err != nil {
				t.Fatal(err)
			}
			member, _ := verified.Binding.Holder.Thumbprint()
			if other, seen := seenBy[member]; seen && other != o.Audience {
				t.Errorf("%s and %s saw one member", other, o.Audience)
			}
			seenBy[member] = o.Audience
		}
		m.Swap(m.Issue(3, nil))
	}
	if len(seenBy) != 6 {
		t.Errorf("%d members were seen of two batches of 3", len(seenBy))
	}
}

func TestABatchThatCannotKeepAudiencesApartSaysSo(t *testing.T) {
	for _, c := range []struct {
		name      string
		batchSize int
		audiences []string
		want      error
	}{
		{"one credential and no list", 1, nil, nil},
		{"one credential and the first of two", 1, []string{audience, "b"}, nil},
		{"one credential and the second of two", 1, []string{"a", audience}, workload.ErrBatchTooSmall},
		{"a batch and no list", 2, nil, workload.ErrNoAudiences},
		{"a batch and its last audience", 2, []string{"a", audience}, nil},
		{"a batch and one audience more", 2, []string{"a", "b", audience}, workload.ErrBatchTooSmall},
	} {
		o := options(mounttest.New(t, c.batchSize))
		o.Audiences = c.audiences
		if _, err := workload.NewTransport(o); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", c.name, err, c.want)
		}
	}
}

func TestABatchThatShrinksIsNotShared(t *testing.T) {
	m := mounttest.New(t, 2)
	o := options(m)
	o.Audiences = []string{"a", audience}
	transport := newTransport(t, o)
	m.Swap(m.Issue(1, nil))
	if _, err := transport.Present(); !errors.Is(err, workload.ErrBatchTooSmall) || !strings.Contains(err.Error(), "batchSize to 2") {
		t.Error(err)
	}
}

func TestTheBindingsProvidedAndNone(t *testing.T) {
	m, own := mounttest.New(t, 1), mounttest.NewKey(t)
	o := options(m)
	o.Key = own
	m.Swap(m.Issue(1, func(o *sdjwt.IssueOptions) { o.Holder = new(own.Public()) }))
	transport := newTransport(t, o)
	if _, err := presentAndVerify(m, transport, audience); err != nil {
		t.Error(err)
	}
	m.Swap(m.Issue(1, func(o *sdjwt.IssueOptions) { o.Holder = nil }))
	if presentation, err := transport.Present(); err != nil || !strings.HasSuffix(presentation, "~") {
		t.Errorf("an unbound credential gave %q, %v", presentation, err)
	}
}
