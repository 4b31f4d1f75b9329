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
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/origin"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/podfetch"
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
	ErrPlainHTTP = errors.New("plain HTTP would show the presentation to the network")
	// ErrOtherHost says that a request is not for the scheme, host and port of URL.
	ErrOtherHost = errors.New("the request is for another host")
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

// A Transport is an [http.RoundTripper] that puts a fresh presentation in the
// Authorization header of each request. It is safe for concurrent use, and holds
// nothing that needs closing.
type Transport struct {
	options Options
	service *url.URL
	source  holder.Source
}

// startWait is how long NewTransport waits for a pod's first credential.
const startWait = 3 * time.Second

// NewTransport checks the options against the credential, so that a mistake shows at
// the start and not at the first request.
//
// If Dir is that of a credential with the binding Pod, the Transport fetches and renews
// it in the background for as long as it is in use. Should the controller give none at
// first, NewTransport still succeeds, and requests wait for up to 30 seconds.
func NewTransport(o Options) (*Transport, error) {
	service, err := url.Parse(o.URL)
	switch {
	case o.Dir == "" || o.Audience == "":
		return nil, errors.New("give both the credential's folder and the audience")
	case err != nil || service.Hostname() == "" || service.Scheme != "https" && service.Scheme != "http":
		return nil, errors.New("the service's URL must start with https:// or http:// and a host")
	case service.Scheme == "http" && !o.AllowHTTP && !origin.IsLoopback(service.Hostname()):
		return nil, fmt.Errorf("%w; use https://%s, or allow plain HTTP", ErrPlainHTTP, service.Host)
	}
	o.Disclose, o.Audiences = slices.Clone(o.Disclose), slices.Clone(o.Audiences)
	if o.Base == nil {
		o.Base = http.DefaultTransport
	}
	if o.Now == nil {
		o.Now = time.Now
	}
	if service.Scheme == "http" {
		o.Base = withoutProxy(o.Base)
	}
	choice := holder.Choice{Dir: o.Dir, Audience: o.Audience, Audiences: o.Audiences, Key: o.Key, Format: o.Format}
	source, err := podfetch.NewSource(choice, o.Now, cmp.Or(o.Log, slog.Default()))
	if err != nil {
		return nil, err
	}
	t := &Transport{options: o, service: service, source: source}
	ctx, cancel := context.WithTimeout(context.Background(), startWait)
	defer cancel()
	if _, _, err := t.present(ctx); err != nil && !errors.Is(err, ErrWaiting) {
		return nil, err
	}
	return t, nil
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

// Present returns a fresh presentation, for a protocol other than HTTP. Send it to
// the audience alone, and once.
func (t *Transport) Present() (string, error) {
	presentation, _, err := t.present(context.Background())
	return presentation, err
}

func (t *Transport) present(ctx context.Context) (string, *holder.Holding, error) {
	now := t.options.Now()
	held, err := t.source.Current(ctx, now)
	if err != nil {
		return "", nil, err
	}
	o := sdjwt.PresentOptions{Disclose: t.options.Disclose}
	if held.Key != nil {
		o.Key, o.Audience, o.Now = held.Key, t.options.Audience, now
	}
	presentation, err := held.Credential.Present(o)
	return presentation, held, err
}

// RoundTrip sends a copy of the request, with a presentation in place of any
// Authorization header. If net/http sends it again because a kept connection broke,
// it has a new presentation. A request for another host fails with [ErrOtherHost]. A
// redirect to another host is followed without a presentation, and so is any
// redirect after that.
func (t *Transport) RoundTrip(request *http.Request) (response *http.Response, err error) {
	switch {
	case t.staysAtService(request):
		response, err = t.send(request)
	case request.Response != nil:
		response, err = t.options.Base.RoundTrip(request)
	default:
		closeBody(request.Body)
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
	(&http.Client{Transport: t.options.Base}).CloseIdleConnections()
}
