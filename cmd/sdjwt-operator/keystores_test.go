package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func TestAFaultyFileOfKeyStoresStopsTheStart(t *testing.T) {
	file := filepath.Join(t.TempDir(), "stores.yaml")
	if err := os.WriteFile(file, []byte("- {name: vault, namespaces: [platform], vault: {url: x}}"), 0o600); err != nil {
		t.Fatal(err)
	}
	command := controllerCommand()
	command.SetArgs([]string{"--key-stores", file})
	command.SilenceErrors, command.SilenceUsage = true, true
	if err := command.Execute(); err == nil || err.Error() != `--key-stores: entry 1 ("vault"): vault: unknown field "url"` {
		t.Errorf("got %v", err)
	}
}

func TestOnlyTheOperatorLinksAKeyStoresClient(t *testing.T) {
	for packages, want := range map[string]bool{".": true, "../sdjwt": false, "../../pkg/...": false} {
		linked, err := exec.CommandContext(t.Context(), "go", "list", "-deps", packages).Output()
		if err != nil {
			t.Fatal(err)
		}
		for _, client := range []string{"/issuer/keystore", "github.com/aws/"} {
			if strings.Contains(string(linked), client) != want {
				t.Errorf("%s links %s: %t", packages, client, !want)
			}
		}
	}
}
