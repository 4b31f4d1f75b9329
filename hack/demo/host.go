package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/localrun"
)

// keepOrder on the host's standard input lets it outlive the demo.
const keepOrder = "keep"

// host runs the cluster and both programs. It prints the verifier's URL, or why
// there is none.
func host(ctx context.Context, dir string) error {
	signal.Ignore(syscall.SIGPIPE) // the demo may be gone, and there is cleaning up to do
	defer os.RemoveAll(dir)
	stage, err := localrun.Start(dir)
	if err != nil {
		fmt.Println(err)
		return err
	}
	_, controllerErr := stage.Run("controller")
	_, verifierErr := stage.Run("verifier", "--http-listen", stage.Address)
	if err := errors.Join(controllerErr, verifierErr); err != nil {
		fmt.Println(err)
		return errors.Join(err, stage.Close())
	}
	fmt.Println("http://" + stage.Address)

	ctx, dismiss := context.WithCancel(ctx)
	defer dismiss()
	go func() {
		if order, _ := bufio.NewReader(os.Stdin).ReadString('\n'); order != keepOrder+"\n" {
			dismiss()
		}
	}()
	<-ctx.Done()
	return stage.Close()
}
