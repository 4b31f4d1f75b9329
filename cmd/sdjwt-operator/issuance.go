package main

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/leaderelection/resourcelock"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/sdjwt-operator/sdjwt-operator/controllers"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/podendpoint"
)

// issuanceFlags have the controller serve the endpoint at which pods fetch credentials.
type issuanceFlags struct{ listen, url, tlsDir string }

func (f *issuanceFlags) register(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&f.listen, "issuance-listen", "", "address at which pods fetch their credentials over HTTPS, such as :8443 (default none)")
	flags.StringVar(&f.url, "issuance-url", "https://sdjwt-operator-issuance.sdjwt-system.svc", "where pods reach that address, and the audience of their tokens")
	flags.StringVar(&f.tlsDir, "issuance-tls-dir", "", "folder of its tls.crt, tls.key and ca.crt, which are read again when they change (default a certificate of its own)")
}

// renewDeadline is the manager's default, which a lock of our own must be told.
const renewDeadline = 10 * time.Second

// start listens, and has the Lease tell other replicas where. It returns nil if there is to
// be no endpoint. namespace is the controller's own, or "" outside a pod.
func (f *issuanceFlags) start(cluster *rest.Config, options *manager.Options, namespace string) (_ *controllers.IssuanceOptions, err error) {
	if f.listen == "" || f.listen == "0" {
		return nil, nil
	}
	o := &controllers.IssuanceOptions{
		TLSDir: f.tlsDir, Namespace: cmp.Or(namespace, metav1.NamespaceSystem),
		Lease: types.NamespacedName{Namespace: namespace, Name: options.LeaderElectionID},
	}
	given := strings.TrimRight(f.url, "/")
	if o.URL, err = url.Parse(given); err != nil || o.URL.Hostname() == "" || given != "https://"+o.URL.Host {
		return nil, errors.New("--issuance-url must be like https://issuance.example.com, with no path, query or user")
	}
	if o.Listener, err = net.Listen("tcp", f.listen); err != nil {
		return nil, fmt.Errorf("--issuance-listen: %w", err)
	}
	log.Log.Info("listening", "flag", "issuance-listen", "address", o.Listener.Addr().String())
	if !options.LeaderElection || namespace == "" { // the manager says that it needs one
		return o, nil
	}
	if o.Address, err = reachableAddress(o.Listener.Addr().(*net.TCPAddr), cluster); err != nil {
		return nil, fmt.Errorf("finding the address at which other replicas reach this one: %w; put it in --issuance-listen", err)
	}
	options.LeaderElectionResourceLockInterface, err = resourcelock.NewFromKubeconfig(resourcelock.LeasesResourceLock, namespace, o.Lease.Name,
		resourcelock.ResourceLockConfig{Identity: podendpoint.LeaseIdentity(o.Address)}, cluster, renewDeadline)
	return o, err
}

// reachableAddress fills in an open listener's host with the address that this process has
// towards the API server, which in a pod is the pod's.
func reachableAddress(listener *net.TCPAddr, cluster *rest.Config) (string, error) {
	if !listener.IP.IsUnspecified() {
		return listener.String(), nil
	}
	server, _, err := rest.DefaultServerUrlFor(cluster)
	if err != nil {
		return "", err
	}
	route, err := net.Dial("udp", net.JoinHostPort(server.Hostname(), cmp.Or(server.Port(), "443"))) // it sends nothing
	if err != nil {
		return "", err
	}
	defer route.Close()
	return net.JoinHostPort(route.LocalAddr().(*net.UDPAddr).IP.String(), strconv.Itoa(listener.Port)), nil
}
