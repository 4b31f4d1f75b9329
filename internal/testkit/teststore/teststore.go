// Package teststore runs real key stores on loopback: Vault, and local-kms for AWS KMS.
package teststore

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A Server is a key store as its administrator sees it. Keys go by their remote names.
type Server interface {
	// Settings are the members of an entry of --key-stores that lead to it, in YAML's flow style.
	Settings() string
	Create(name string, alg sdjwt.Algorithm)
	// Rotate puts a new key for ES256 under the name, and leaves the old one usable.
	Rotate(name string)
	Delete(name string)
	// Hang stops the server's process until resume is called, or the test ends.
	Hang() (resume func())
}

// Entry returns a line of --key-stores.
func Entry(name, namespace string, server Server) string {
	return fmt.Sprintf("- {name: %s, namespaces: [%s], %s}\n", name, namespace, server.Settings())
}

type process struct {
	t testing.TB
	*testserver.Process
}

func (p process) Hang() (resume func()) {
	p.check(p.Signal(syscall.SIGSTOP))
	resume = func() { p.check(p.Signal(syscall.SIGCONT)) }
	p.t.Cleanup(resume)
	return resume
}

func (p process) check(err error) {
	p.t.Helper()
	if err != nil {
		p.t.Fatal(err)
	}
}
