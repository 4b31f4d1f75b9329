package sidecarcli

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"syscall"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/kubeprobe"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
)

// openPort listens at --listen or, with --pod-ips, at its port on each of those. That leaves
// the same port on loopback to the application.
func (g *guardCommand) openPort() (listeners []net.Listener, _ error) {
	addresses := []string{listenAddress(g.listen, "")}
	if g.podIPs != nil {
		host, port, _ := net.SplitHostPort(addresses[0]) // a wrong port fails below
		if addresses = nil; host != "" || len(g.podIPs) == 0 {
			return nil, errors.New("--pod-ips takes one address or more, and then --listen only a port")
		}
		for _, ip := range g.podIPs {
			if _, err := netip.ParseAddr(ip); err != nil {
				return nil, fmt.Errorf("--pod-ips: %q is no IP address", ip)
			}
			addresses = append(addresses, net.JoinHostPort(ip, port))
		}
	}
	for _, address := range addresses {
		listener, err := listen("--listen", address, "")
		if g.podIPs != nil && errors.Is(err, syscall.EADDRINUSE) {
			err = shell.Hint(err, "the application has the port, and is not guarded; have it listen on 127.0.0.1, or set the annotation sdjwt.dev/guard-port")
		}
		if err != nil {
			closeAll(listeners)
			return nil, err
		}
		listeners = append(listeners, listener)
	}
	return listeners, nil
}

func closeAll(listeners []net.Listener) {
	for _, listener := range listeners {
		_ = listener.Close() // the server may have done so
	}
}

// servingTLS has the certificate of --tls-dir, or else the policy's, which may come later.
func (g *guardCommand) servingTLS() (*tls.Config, error) {
	if g.tlsDir != "" {
		config, err := mount.ServingTLS(g.tlsDir, g.log)
		if err != nil {
			return nil, fmt.Errorf("--tls-dir: %w", err)
		}
		return config, nil
	}
	config, err := mount.ServingTLS(g.dir, g.log)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("--policy: %w", err)
	}
	current := config.GetCertificate
	config.GetCertificate = func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		certificate, err := current(hello)
		if errors.Is(err, fs.ErrNotExist) {
			err = errors.New("the guard has no certificate; give the policy serviceNames, or the guard --tls-dir")
		}
		return certificate, err
	}
	return config, nil
}

// policyHasCertificate says yes when in doubt, which keeps plain HTTP shut.
func (g *guardCommand) policyHasCertificate() bool {
	_, err := os.Stat(filepath.Join(g.dir, mount.TLSCertFile))
	return !errors.Is(err, fs.ErrNotExist)
}

// addProbes has the admin port make the kubelet's probes of the application.
func (g *guardCommand) addProbes(application *url.URL) error {
	if len(g.probes) > 0 && (g.adminListen == "" || application.Scheme != "http") {
		return errors.New("--probe needs --admin-listen, and an --upstream in plain HTTP")
	}
	probes := make([]kubeprobe.Probe, len(g.probes))
	for i, text := range g.probes {
		var err error
		if probes[i], err = kubeprobe.Parse(text); err != nil {
			return fmt.Errorf("--probe: %w", err)
		}
	}
	g.admin.Handle(kubeprobe.Prefix, kubeprobe.Handler(application, probes))
	return nil
}
