package mount_test

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

func TestACertificateIsServedOnceItComesAndABrokenOneIsNot(t *testing.T) {
	dir, authority := t.TempDir(), testserver.NewAuthority(t, nil)
	config, err := mount.ServingTLS(dir, slog.New(slog.DiscardHandler))
	if !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), "must hold tls.crt and tls.key") {
		t.Fatal(err)
	}
	serves := func(name string) {
		t.Helper()
		if pair, err := config.GetCertificate(nil); err != nil || !slices.Contains(pair.Leaf.DNSNames, name) {
			t.Fatalf("it does not serve %s: %v", name, err)
		}
	}
	for _, name := range []string{"first", "renewed.example"} {
		authority.WriteLoopback(t, dir, name)
		serves(name)
	}
	if err := os.WriteFile(filepath.Join(dir, "tls.crt"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	serves("renewed.example")
}
