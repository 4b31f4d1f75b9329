package sidecar

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/services"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/podfetch"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/presenter"
)

// lookInterval is how often to look for an edit of the list.
const lookInterval = 500 * time.Millisecond

// Services offers each service in a credential's folder on its loopback port, and follows edits.
type Services struct {
	Mount *podfetch.Mount
	// Choice has the folder, and the key and format if they were given.
	Choice holder.Choice
	// Reserved are the ports that the pod's own containers use.
	Reserved       []int
	AllowedOrigins []string
	// Roots, if set, gives the authorities to trust in place of the system's.
	Roots func() (*x509.CertPool, error)
	// Server returns the settings for one port. current names the service that is behind it now.
	Server func(current func() string) relay.Server
	Now    func() time.Time
	Log    *slog.Logger

	mu       sync.Mutex
	ports    map[int]*port
	problems []string // of the last look, each of which has been logged
	serving  sync.WaitGroup
}

// A port keeps its listener and its callers' connections through an edit of its entry.
type port struct {
	route atomic.Pointer[route]
	close context.CancelFunc
}

type route struct {
	http.Handler
	entry     services.Service
	audiences []string
	upstream  *relay.Upstream
}

// Run serves until ctx ends, and then drains.
func (s *Services) Run(ctx context.Context) {
	for s.Sync(ctx); backoff.Sleep(ctx, lookInterval) == nil; {
		s.Sync(ctx)
	}
	s.Sync(ctx) // does nothing now, but waits for one that is still opening a port
	s.serving.Wait()
}

// Sync opens, changes and closes ports to match the list. They stay open until ctx ends. An
// entry that cannot be served stops no other, and a list that cannot be read changes nothing.
func (s *Services) Sync(ctx context.Context) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if ctx.Err() != nil {
		return
	}
	var problems []string
	if list, err := s.read(); err != nil {
		problems = append(problems, fmt.Sprintf("%s: %v", mount.ServicesFile, err))
	} else {
		problems = s.apply(ctx, list)
	}
	for _, problem := range problems {
		if !slices.Contains(s.problems, problem) {
			s.Log.Error("a service is not offered", "error", problem)
		}
	}
	s.problems = problems
}

// Problems returns how many services are listed and not offered.
func (s *Services) Problems() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.problems)
}

func (s *Services) read() ([]services.Service, error) {
	files, err := mount.ReadFiles(s.Choice.Dir, mount.ServicesFile)
	if err != nil || files[mount.ServicesFile] == nil {
		return nil, err
	}
	return services.Parse(files[mount.ServicesFile])
}

func (s *Services) apply(ctx context.Context, list []services.Service) (problems []string) {
	var audiences []string // each gets its own member of a batch
	for _, entry := range list {
		if !slices.Contains(audiences, entry.Audience) {
			audiences = append(audiences, entry.Audience)
		}
	}
	offered := map[int]*port{}
	for _, entry := range list {
		p, err := s.offer(ctx, entry, audiences, offered[entry.Port] != nil)
		if err != nil {
			problems = append(problems, fmt.Sprintf("%s on port %d: %v", entry.URL, entry.Port, err))
			continue
		}
		offered[entry.Port] = p
	}
	for number, p := range s.ports {
		if offered[number] == nil {
			s.Log.Info("no longer listening", "port", number)
			p.close()
		}
	}
	s.ports = offered
	return problems
}

func (s *Services) offer(ctx context.Context, entry services.Service, audiences []string, taken bool) (*port, error) {
	p := s.ports[entry.Port]
	switch {
	case taken:
		return nil, errors.New("an earlier entry has that port")
	case slices.Contains(s.Reserved, entry.Port):
		return nil, errors.New("the pod uses that port itself; give the entry another in the SDCredential's services")
	case p != nil && reflect.DeepEqual(p.route.Load().entry, entry) && slices.Equal(p.route.Load().audiences, audiences):
		return p, nil
	}
	r, err := s.newRoute(entry, audiences)
	if err != nil {
		return nil, err
	}
	address := net.JoinHostPort("127.0.0.1", strconv.Itoa(entry.Port))
	if p != nil {
		p.route.Swap(r).upstream.CloseIdleConnections()
	} else if p, err = s.open(ctx, address, r); err != nil {
		return nil, err
	}
	s.Log.Info("listening", "address", address, "upstream", r.upstream.URL.Scheme+"://"+r.upstream.URL.Host)
	return p, nil
}

func (s *Services) open(ctx context.Context, address string, r *route) (*port, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	p := new(port)
	p.route.Store(r)
	ctx, p.close = context.WithCancel(ctx)
	server := s.Server(func() string { return p.route.Load().upstream.URL.Host })
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { p.route.Load().ServeHTTP(w, r) })
	s.serving.Go(func() {
		if err := server.Serve(ctx, listener); err != nil {
			s.Log.Error("a port has failed", "address", address, "error", err)
		}
	})
	return p, nil
}

func (s *Services) newRoute(entry services.Service, audiences []string) (*route, error) {
	switch {
	case entry.Proof != services.Connection && entry.Proof != services.SingleUse,
		entry.Header != services.PresentationHeader && entry.Header != services.AuthorizationHeader:
		return nil, fmt.Errorf("this proxy does not know the proof %q or the header %q; upgrade the sidecar", entry.Proof, entry.Header)
	case entry.Port <= 0:
		return nil, errors.New("it has no port")
	}
	upstream, err := relay.NewUpstream(entry.URL, relay.NewTransport())
	if err != nil {
		return nil, err
	}
	upstream.Balanced, upstream.KeepHTTP1, upstream.Roots = true, entry.Proof == services.Connection, s.Roots
	if entry.InCluster {
		upstream.Roots = s.clusterRoots
	}
	choice := s.Choice
	choice.Audience, choice.Audiences, choice.ShareSingle = entry.Audience, audiences, true
	source, err := s.Mount.Source(choice)
	if err != nil {
		return nil, err
	}
	proxy := &Proxy{Upstream: upstream.URL, AllowedOrigins: s.AllowedOrigins, Log: s.Log, Transport: &presenter.Transport{
		Source: source, Audience: entry.Audience, Disclose: entry.Disclose, Base: upstream, Now: s.Now,
		KeepAuthorization: entry.Header == services.PresentationHeader, ConnectionProof: entry.Proof == services.Connection,
	}}
	return &route{proxy.Handler(), entry, audiences, upstream}, nil
}

// clusterRoots are for the cluster's own Services, which no public authority certifies.
func (s *Services) clusterRoots() (*x509.CertPool, error) {
	pool := x509.NewCertPool()
	if s.Roots != nil {
		given, err := s.Roots()
		if err != nil {
			return nil, err
		}
		pool = given.Clone()
	}
	files, err := mount.ReadFiles(s.Choice.Dir, mount.ServicesCAFile)
	if err == nil && !pool.AppendCertsFromPEM(files[mount.ServicesCAFile]) && s.Roots == nil {
		err = fmt.Errorf("the credential's Secret has no certificate in %s; sdjwt status shows why", mount.ServicesCAFile)
	}
	return pool, err
}
