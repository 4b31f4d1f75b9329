package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/localrun"
)

// issueWithVault issues as many credentials with a key in Vault as with a local one, each
// time on a new cluster. Vault is a development server on the same machine.
func issueWithVault(ctx context.Context, count int) error {
	work := fmt.Sprintf("Issuing with a key in Vault, %d credentials", count)
	if _, err := exec.LookPath("vault"); errors.Is(err, exec.ErrNotFound) {
		row(work, "not measured: vault is not installed", "0.7 or more")
		return nil
	}
	dir, err := os.MkdirTemp("", "sdjwt-bench-vault-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	vault, keyStores, err := startVault(ctx, dir)
	if vault != nil {
		defer localrun.End(vault)
	}
	measure := func(keyStores string) (rate float64) {
		if err == nil {
			err = onNewCluster(ctx, func(b *bench) (err error) {
				b.keyStores = keyStores
				if err = b.prepare(); err == nil {
					rate, _, err = b.issue(count)
				}
				return err
			})
		}
		return rate
	}
	local, remote := measure(""), measure(keyStores)
	if err == nil {
		row(work, fmt.Sprintf("%.0f/s, with a local key %.0f/s: %.2f of it", remote, local, remote/local), "0.7 or more")
	}
	return err
}

// startVault returns a server that holds the bench's key, and a file for --key-stores.
func startVault(ctx context.Context, dir string) (server *exec.Cmd, keyStores string, _ error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, "", err
	}
	address, token := listener.Addr().String(), rand.Text()
	listener.Close()
	vault := func(args ...string) *exec.Cmd {
		command := exec.Command("vault", args...)
		command.Env = []string{"HOME=" + dir, "PATH=" + os.Getenv("PATH"), "VAULT_ADDR=http://" + address, "VAULT_TOKEN=" + token}
		return command
	}
	server = vault("server", "-dev", "-dev-no-store-token", "-dev-root-token-id="+token, "-dev-listen-address="+address)
	if err := server.Start(); err != nil {
		return nil, "", err
	}
	tokenFile, keyStores := filepath.Join(dir, "token"), filepath.Join(dir, "stores.yaml")
	stores := fmt.Appendf(nil, "- {name: vault, namespaces: [%s], vault: {address: 'http://%s', tokenFile: %q}}", tenants, address, tokenFile)
	return server, keyStores, errors.Join(
		wait.PollUntilContextTimeout(ctx, 200*time.Millisecond, time.Minute, false, func(context.Context) (bool, error) {
			return vault("secrets", "enable", "transit").Run() == nil, nil
		}),
		vault("write", "transit/keys/sdjwt-"+tenants+".corp", "type=ecdsa-p256").Run(),
		os.WriteFile(tokenFile, []byte(token), 0o600), os.WriteFile(keyStores, stores, 0o600),
	)
}
