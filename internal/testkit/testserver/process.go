// Package testserver gives tests real servers on loopback, and certificates for them.
package testserver

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Program returns the path of an installed program. Without it the test is skipped,
// or fails if CI is set. -short skips it too.
func Program(t testing.TB, name string) string {
	t.Helper()
	if testing.Short() {
		t.Skipf("skipped: it runs %s", name)
	}
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is not installed", name)
	}
	t.Skipf("skipped: %s is not installed", name)
	return ""
}

// Listen returns a listener on a free port.
func Listen(t testing.TB) net.Listener {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { _ = listener.Close() }) // its server may have closed it
	return listener
}

// FreeAddress returns an address for a program that opens its port by itself.
func FreeAddress(t testing.TB) string {
	listener := Listen(t)
	check(t, listener.Close())
	return listener.Addr().String()
}

// A Process is a program that listens.
type Process struct {
	*os.Process
	// Output is the file that holds what it has written.
	Output string
	// Stop sends SIGTERM, and returns how the program ended. The test's end calls it too.
	Stop func() error
}

// Start runs a command, and waits until it listens on address.
func Start(t testing.TB, address string, command *exec.Cmd) *Process {
	t.Helper()
	output, err := os.Create(filepath.Join(t.TempDir(), "output"))
	check(t, err)
	defer output.Close()
	command.Stdout, command.Stderr = output, output
	check(t, command.Start())
	ended := make(chan error, 1)
	go func() { ended <- command.Wait() }()
	p := &Process{command.Process, output.Name(), sync.OnceValue(func() error {
		_ = command.Process.Signal(syscall.SIGTERM) // it may have ended
		return <-ended
	})}
	t.Cleanup(func() { _ = p.Stop() }) // a test that cares has asked

	for deadline := time.Now().Add(time.Minute); len(ended) == 0 && time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if connection, err := net.Dial("tcp", address); err == nil {
			check(t, connection.Close())
			return p
		}
	}
	text, _ := os.ReadFile(p.Output) // the failure stands without it
	t.Fatalf("%s does not listen on %s:\n%s", command.Path, address, text)
	return nil
}
