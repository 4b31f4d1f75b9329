// Command demo shows the main job on a throwaway cluster.
//
// The cluster belongs to a second process, the host, which cleans up when its
// standard input closes. So it goes away however the demo ends, unless KEEP=1.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/localrun"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	var err error
	if len(os.Args) == 3 && os.Args[1] == "host" {
		err = host(ctx, os.Args[2])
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
	dir, err := os.MkdirTemp("", "sdjwt-demo-")
	if err != nil {
		return err
	}
	fmt.Println("Starting etcd, kube-apiserver, the controller and the verifier on loopback.")
	self, selfErr := os.Executable()
	host := exec.Command(self, "host", dir)
	host.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	orders, inErr := host.StdinPipe()
	reports, outErr := host.StdoutPipe()
	if err := errors.Join(selfErr, inErr, outErr, host.Start()); err != nil {
		return err
	}

	report, _ := bufio.NewReader(reports).ReadString('\n')
	url := strings.TrimSpace(report)
	if !strings.HasPrefix(url, "http://") {
		err = fmt.Errorf("the cluster did not start: %s", url)
	} else if err = (&tour{ctx: ctx, dir: dir, url: url}).run(); err == nil && keep {
		fmt.Printf("\nStill running. To reach it:\n\n  export KUBECONFIG=%s PATH=%s/bin:%s:$PATH\n  kubectl get sdjwt\n\n"+
			"The verifier is at %s, and the logs are in %s.\nTo stop it: kill %d\n",
			localrun.Kubeconfig(dir), testcluster.Root(), testcluster.Binaries(), url, dir, host.Process.Pid)
		_, err = fmt.Fprintln(orders, keepOrder)
		return err
	}
	fmt.Println("\nCleaning up.")
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	return errors.Join(err, orders.Close(), host.Wait())
}
