// Command demo shows the main job on a throwaway cluster. story.go is what it shows.
//
// The cluster belongs to a second process, the host, which cleans up when its
// standard input closes. So it goes away however the demo ends, unless KEEP=1.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/localrun"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	var err error
	if len(os.Args) == 2 && os.Args[1] == "host" {
		err = serveAsHost(ctx)
	} else {
		err = demo(ctx, os.Getenv("KEEP") == "1")
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func demo(ctx context.Context, keep bool) error {
	fmt.Println("Starting etcd, kube-apiserver, the controller and the verifier on loopback.")
	h, err := startHost()
	if err != nil {
		return err
	}
	t := &tour{ctx: ctx, host: h}
	if t.tell(); t.err == nil && ctx.Err() == nil && keep {
		fmt.Printf("\nStill running, with its files and logs in %s. Try:\n\n", h.Dir)
		fmt.Printf("  export KUBECONFIG=%s\n  export PATH=%s:%s:$PATH\n", localrun.Kubeconfig(h.Dir), localrun.Programs(), testcluster.Binaries())
		fmt.Printf("  kubectl get sdjwt\n%s\nThe verifier is at %s. To stop it all: kill %d\n", t.toTry, h.VerifierURL, h.process.Process.Pid)
		return h.orders.Encode(order{Keep: true})
	}
	fmt.Println("\nCleaning up.")
	if ctx.Err() != nil {
		t.err = errors.New("interrupted")
	}
	return errors.Join(t.err, h.dismiss())
}
