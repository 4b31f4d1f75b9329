// Package workload is both ends of a call: it presents a mounted credential to a
// service, and guards a service with a policy.
//
// To call, mount the Secret of an SDCredential, call [NewTransport] once for each
// service, and use the result in an [http.Client]. To be called, mount the Secret of a
// PresentationPolicy, call [NewGuard], and wrap the service's handler. Changes to either
// Secret are picked up as the kubelet writes them. The package links nothing of Kubernetes.
package workload

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"runtime"
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/origin"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/podfetch"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/presenter"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Errors to tell apart with [errors.Is]. A credential that fails its checks gives
// an [sdjwt.Reason], such as [sdjwt.Expired].
var (
	// ErrBatchTooSmall says that the batch has no member for this audience.
	ErrBatchTooSmall = holder.ErrBatchTooSmall
	// ErrNoAudiences says that the credential is a batch, and Audiences is empty.
	ErrNoAudiences = holder.ErrNoAudiences
	// ErrWaiting says that the pod has yet to get its first credential from the controller.
	ErrWaiting = podfetch.ErrWaiting
	// ErrPlainHTTP says that URL is plain HTTP off loopback, and AllowHTTP is false.
	ErrPlainHTTP = presenter.ErrPlainHTTP
	// ErrConnectionProof says that the service cannot take the proof [Connection].
	ErrConnectionProof = presenter.ErrConnectionProof
	// ErrOtherHost says that a request is not for the scheme, host and port of URL.
	ErrOtherHost = errors.New("the request is for another host")
)

// A Proof is what a presentation is good for.
type Proof string

const (
	// SingleUse signs for each request. Any verifier, guard or ingress takes it.
	SingleUse Proof = "single-use"
	// Connection signs once for each TLS 1.3 connection, and is good on no other. A guard
	// must be what ends that connection, and then needs no verifier for the call.
	Connection Proof = "connection"
)

// Options say what to present, and to whom. Dir, URL and Audience are required.
type Options struct {
	// Dir is where the credential's Secret is mounted, whole and without subPath. With
	// the binding Pod, the pod's token is projected beside it.
	Dir string
	// URL gives the scheme, host and port of the one service that gets presentations.
	URL string
	// Audience is the service's name in its policy.
	Audience string
	// Disclose are the paths of the claims to show.
	Disclose []string

	// Audiences lists all audiences of this credential, in one order for every
	// Transport and process that uses it. The first gets the first member of the
	// batch, and so on, so that no two see the same. Add new ones at the end.
	//
	// A batch needs the list. Without it, a single credential is shown to any
	// audience, and audiences that compare notes can tell that it is the same.
	Audiences []string

	// Proof is [SingleUse] if empty. With [Connection], Base must be an [*http.Transport]. The
	// Transport takes its settings, and keeps connections of its own.
	Proof Proof
	// KeepAuthorization sends the presentation in the header SDJWT-Presentation, and leaves
	// a request's Authorization as it is.
	KeepAuthorization bool

	// AllowHTTP permits plain HTTP off loopback, as inside a mesh that encrypts.
	AllowHTTP bool
	// Key is the holder's key, for the binding Provided. By default it is in Dir.
	Key *sdjwt.PrivateKey
	// Format is guessed from the credential if empty.
	Format sdjwt.Format
	// Base sends the requests; [http.DefaultTransport] if nil. If URL is plain HTTP,
	// an [*http.Transport] is used without its proxy, and any other must have none.
	Base http.RoundTripper
	// Now is the clock; [time.Now] if nil.
	Now func() time.Time
	// Log is told of the fetches of a credential with the binding Pod; [slog.Default] if nil.
	Log *slog.Logger
}

// A Transport is an [http.RoundTripper] that adds a presentation to each request. It is
// safe for concurrent use.
type Transport struct {
	presenter *presenter.Transport
	service   *url.URL
	base      http.RoundTripper // for redirects that leave the service
	stop      context.CancelFunc
}

// NewTransport checks the options against the credential, so that a mistake shows at
// the start and not at the first request.
//
// If Dir is that of a credential with the binding Pod, the Transport fetches and renews
// it in the background until it is closed or garbage. Should the controller give none at
// first, NewTransport still succeeds, and requests wait for up to 30 seconds.
func NewTransport(o Options) (*Transport, error) {
	service, err := url.Parse(o.URL)
	switch {
	case o.Dir == "" || o.Audience == "":
		return nil, errors.New("give both the credential's folder and the audience")
	case err != nil || service.Hostname() == "" || service.Scheme != "https" && service.Scheme != "http":
		return nil, errors.New("the service's URL must start with https:// or http:// and a host")
	case o.Proof != "" && o.Proof != SingleUse && o.Proof != Connection:
		return nil, fmt.Errorf("the proof must be %q or %q", SingleUse, Connection)
	}
	if o.Base == nil {
		o.Base = http.DefaultTransport
	}
	if o.Now == nil {
		o.Now = time.Now
	}
	if service.Scheme == "http" {
		o.Base = withoutProxy(o.Base)
	}
	p := &presenter.Transport{
		Audience: o.Audience, Disclose: slices.Clone(o.Disclose), Base: o.Base, Now: o.Now,
		KeepAuthorization: o.KeepAuthorization, ConnectionProof: o.Proof == Connection,
	}
	if err := p.CheckURL(service, o.AllowHTTP); err != nil {
		return nil, err
	}
	if p.ConnectionProof {
		if p.Base, err = ownConnections(service, o.Base); err != nil {
			return nil, err
		}
	}

	ctx, stop := context.WithCancel(context.Background())
	mount := podfetch.NewMount(ctx, o.Dir, o.Now, cmp.Or(o.Log, slog.Default()))
	p.Source, err = mount.Source(holder.Choice{Audience: o.Audience, Audiences: slices.Clone(o.Audiences), Key: o.Key, Format: o.Format})
	if err == nil {
		err = p.Check(ctx)
	}
	if err != nil {
		stop()
		return nil, err
	}
	t := &Transport{presenter: p, service: service, base: o.Base, stop: stop}
	runtime.AddCleanup(t, func(stop context.CancelFunc) { stop() }, stop) // a program need not call Close
	return t, nil
}

// ownConnections returns a transport that tells which connection each request takes.
func ownConnections(service *url.URL, base http.RoundTripper) (http.RoundTripper, error) {
	settings, ok := base.(*http.Transport)
	if !ok {
		return nil, errors.New("the proof Connection needs a Base that is an *http.Transport; put wrappers around this Transport instead")
	}
	upstream, err := relay.NewUpstream("https://"+service.Host, settings)
	if err != nil {
		return nil, err
	}
	upstream.Balanced, upstream.KeepHTTP1 = true, true
	return upstream, nil
}

// withoutProxy keeps a proxy, such as that of HTTP_PROXY, from reading presentations.
func withoutProxy(base http.RoundTripper) http.RoundTripper {
	transport, ok := base.(*http.Transport)
	if !ok || transport.Proxy == nil {
		return base
	}
	transport = transport.Clone()
	transport.Proxy = nil
	return transport
}

// Present returns a single-use presentation, for a protocol other than HTTP. Send it to
// the audience alone, and once.
func (t *Transport) Present() (string, error) {
	defer runtime.KeepAlive(t)
	return t.presenter.Present(context.Background())
}

// RoundTrip sends a copy of the request, with a presentation in place of any
// Authorization header unless that is to be kept. It sends the request again if a guard
// says that it did not pass it on, and a new try may help. Each try has a valid presentation,
// also one that net/http makes because a kept connection broke. A request for another host fails with [ErrOtherHost]. A
// redirect to another host is followed without a presentation, and so is any
// redirect after that.
func (t *Transport) RoundTrip(request *http.Request) (response *http.Response, err error) {
	defer runtime.KeepAlive(t) // its fetching must outlast the wait for a credential
	switch {
	case t.staysAtService(request):
		response, err = t.presenter.RoundTrip(request)
	case request.Response != nil:
		response, err = t.base.RoundTrip(request)
	default:
		relay.CloseBody(request)
		return nil, fmt.Errorf("%w: this transport serves %s://%s alone", ErrOtherHost, t.service.Scheme, t.service.Host)
	}
	if response != nil {
		response.Request = request // keeps the chain of redirects, and drops the presentation
	}
	return response, err
}

// staysAtService looks at the redirects that led here too, so that another host
// cannot choose a request for the workload to make in its own name.
func (t *Transport) staysAtService(request *http.Request) bool {
	for request != nil && origin.Same(request.URL, t.service) {
		if request.Response == nil {
			return true
		}
		request = request.Response.Request
	}
	return false
}

// CloseIdleConnections passes [http.Client.CloseIdleConnections] on to Base.
func (t *Transport) CloseIdleConnections() {
	t.presenter.CloseIdleConnections()
}

// Close stops the fetching of a credential with the binding Pod. Nothing else needs it.
func (t *Transport) Close() error {
	t.stop()
	return nil
}
