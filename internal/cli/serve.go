package cli

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
)

// drainTime ends within the 30 seconds that a pod gets by default.
const drainTime = 25 * time.Second

// listen puts "8099" and ":8099" on defaultHost.
func listen(address, defaultHost string) (net.Listener, error) {
	listener, err := net.Listen("tcp", listenAddress(address, defaultHost))
	if err != nil {
		return nil, Failure{Err: fmt.Errorf("--listen: %w", err)}
	}
	return listener, nil
}

func listenAddress(address, defaultHost string) string {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		port = address
	}
	return net.JoinHostPort(cmp.Or(host, defaultHost), port)
}

// serve runs the proxy or the guard until a signal ends it.
func serve(ctx context.Context, server relay.Server, listener net.Listener, upstream *url.URL) error {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	server.Log.Info("listening", "address", listener.Addr().String(), "upstream", upstream.Scheme+"://"+upstream.Host)
	if err := server.Serve(ctx, listener); err != nil {
		return Failure{Err: err}
	}
	return nil
}
