package mount_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"regexp"
	"sync"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
)

func version(number int) map[string][]byte {
	data := fmt.Append(nil, number)
	return map[string][]byte{"credential": data, "holder.jwk": data, "issuer.jwks": data}
}

func TestReadGivesOneVersionWhileTheKubeletSwaps(t *testing.T) {
	m := mounttest.New(t, 0)
	m.Swap(version(0))
	ctx, stop := context.WithCancel(t.Context())
	var reader sync.WaitGroup
	defer reader.Wait()
	defer stop()
	reader.Go(func() {
		for ctx.Err() == nil {
			files, err := mount.Read(m.Dir, 0)
			if err != nil || !bytes.Equal(files.Credential, files.HolderKey) || !bytes.Equal(files.Credential, files.IssuerKeys) {
				t.Errorf("%q, %q, %q, %v", files.Credential, files.HolderKey, files.IssuerKeys, err)
				return
			}
		}
	})
	for number := range 1000 {
		m.Swap(version(number))
	}
}

func TestReadTellsABatchAndItsEnd(t *testing.T) {
	m := mounttest.New(t, 2)
	if files, err := mount.Read(m.Dir, 1); err != nil || !files.InBatch || files.HolderKey == nil {
		t.Errorf("member 1: in a batch %t, %v", files.InBatch, err)
	}
	if _, err := mount.Read(m.Dir, 2); !errors.Is(err, mount.ErrNoMember) {
		t.Errorf("member 2: %v", err)
	}
}

func TestMemberOf(t *testing.T) {
	for name, want := range map[string]int{
		"credential": 0, "credential-1": 1, "credential-99": 99,
		"credential-0": -1, "credential-01": -1, "credential--1": -1, "credential-": -1, "credential.txt": -1, "-": -1,
	} {
		if got, ok := mount.MemberOf(name); ok != (want >= 0) || ok && got != want {
			t.Errorf("%s: %d, %t", name, got, ok)
		}
	}
}

func FuzzEachMemberHasOneName(f *testing.F) {
	for _, seed := range []string{"credential", "credential-7", "credential-0", "credential-07", "credential--1", "holder.jwk"} {
		f.Add(seed)
	}
	canonical := regexp.MustCompile(`^credential(-[1-9][0-9]{0,17})?$`)
	f.Fuzz(func(t *testing.T, name string) {
		if member, ok := mount.MemberOf(name); ok != canonical.MatchString(name) && member < 1e18 || ok && mount.CredentialFile(member) != name {
			t.Fatalf("%q gives %d, %t", name, member, ok)
		}
	})
}
