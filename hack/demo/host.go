package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/localrun"
)

// A report is the host's one line of output.
type report struct {
	Dir, VerifierURL, IssuanceURL, ServiceURL string
	Failure                                   string
}

// An order is a line of the host's input.
type order struct {
	// Run is the arguments of an sdjwt command that runs as long as the cluster does.
	Run []string
	// Keep lets the host outlive the demo, until it gets a signal.
	Keep bool
}

// A host is the demo's handle on the second process.
type host struct {
	report
	process *exec.Cmd
	input   io.Closer
	orders  *json.Encoder
}

func startHost() (*host, error) {
	self, selfErr := os.Executable()
	h := &host{process: exec.Command(self, "host")}
	h.process.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // Ctrl-C is for the demo alone
	input, inErr := h.process.StdinPipe()
	output, outErr := h.process.StdoutPipe()
	if err := errors.Join(selfErr, inErr, outErr, h.process.Start()); err != nil {
		return nil, err
	}
	h.input, h.orders = input, json.NewEncoder(input)
	if err := json.NewDecoder(output).Decode(&h.report); err != nil || h.Failure != "" {
		return nil, errors.Join(fmt.Errorf("the cluster did not start: %s", h.Failure), err, h.dismiss())
	}
	return h, nil
}

// dismiss returns when the host has cleaned up.
func (h *host) dismiss() error { return errors.Join(h.input.Close(), h.process.Wait()) }

// serveAsHost runs the cluster, both programs and the payments service. All their files
// are in one folder, which goes with them.
func serveAsHost(ctx context.Context) (err error) {
	signal.Ignore(syscall.SIGPIPE) // the demo may be gone, and there is cleaning up to do
	reports := json.NewEncoder(os.Stdout)
	fail := func(err error) error { return errors.Join(err, reports.Encode(report{Failure: err.Error()})) }
	dir, err := os.MkdirTemp("", "sdjwt-demo-")
	if err != nil {
		return fail(err)
	}
	defer os.RemoveAll(dir)
	if err := os.Setenv("TMPDIR", dir); err != nil {
		return fail(err)
	}
	stage, err := localrun.Start(dir)
	if err != nil {
		return fail(err)
	}
	defer func() { err = errors.Join(err, stage.Close()) }()
	_, controllerErr := stage.Run("controller", stage.IssuanceFlags()...)
	_, verifierErr := stage.Run("verifier", "--http-listen", stage.Address)
	if err := errors.Join(controllerErr, verifierErr); err != nil {
		return fail(err)
	}
	service := httptest.NewServer(http.HandlerFunc(payments))
	defer service.Close()
	if err := reports.Encode(report{Dir: dir, VerifierURL: "http://" + stage.Address, IssuanceURL: stage.IssuanceURL(), ServiceURL: service.URL}); err != nil {
		return err
	}
	return obey(ctx, stage)
}

// obey returns when the demo has ended without asking to keep the cluster, or on a signal.
func obey(ctx context.Context, stage *localrun.Stage) error {
	orders := make(chan order)
	go func() {
		for input := json.NewDecoder(os.Stdin); ; {
			var next order
			if input.Decode(&next) != nil {
				close(orders)
				return
			}
			if next.Keep {
				return
			}
			orders <- next
		}
	}()
	for {
		select {
		case <-ctx.Done():
			return nil
		case next, open := <-orders:
			if !open {
				return nil
			}
			if _, err := stage.Launch("sdjwt", next.Run[0], next.Run[1:]...); err != nil {
				return err
			}
		}
	}
}

// payments is a service that knows nothing of SD-JWT. It believes the header that its guard sets.
func payments(w http.ResponseWriter, r *http.Request) {
	fmt.Fprintf(w, "Hello, team %s.\n", r.Header.Get("X-Team"))
}
