// Command controller measures the built controller against a real API server, and
// prints each figure beside its floor.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/localrun"
)

func main() {
	small := flag.Int("small", 1000, "credentials to issue against the floor")
	large := flag.Int("large", 10_000, "credentials for memory, restart and rotation")
	onlyVault := flag.Bool("only-vault", false, "measure only issuing with a key in Vault")
	onlyPods := flag.Bool("only-pods", false, "measure only issuing to pods")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	var err error
	if !*onlyVault && !*onlyPods {
		err = onNewCluster(ctx, func(b *bench) error { return b.run(*small, *large) })
	}
	if err == nil && !*onlyVault {
		err = onNewCluster(ctx, func(b *bench) error { return b.issueToPods(*small) })
	}
	if err == nil && !*onlyPods {
		err = issueWithVault(ctx, *small)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func onNewCluster(ctx context.Context, measure func(*bench) error) (err error) {
	dir, err := os.MkdirTemp("", "sdjwt-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	stage, err := localrun.Start(dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, stage.Close()) }()
	return measure(&bench{ctx: ctx, Stage: stage})
}

func (b *bench) run(small, large int) error {
	for _, step := range []func() error{
		b.prepare,
		func() error { return b.issueAgainstFloor(small) },
		func() error { return b.grow(large) },
		b.restart,
		b.rotate,
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func row(work, result, goal string) { fmt.Printf("| %-62s | %-52s | %s |\n", work, result, goal) }
