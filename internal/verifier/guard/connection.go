package guard

import (
	"context"
	"errors"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// ErrUndecided is what a [Judge] says of a call that only the verifier can judge.
var ErrUndecided = errors.New("the bundle cannot decide")

// A Call is what a [Judge] is asked about.
type Call struct {
	Presentation, Method, Path string
	// WantClaims asks for the answer's Claims.
	WantClaims bool
}

// A Judge gives a guard verdicts of its own on proofs that are bound to a connection. Package
// local has the one there is.
type Judge interface {
	// Connect is told of a connection at its first such proof. The nonce is empty without TLS 1.3.
	Connect(nonce, remoteAddr string) Connection
	// Recheck returns a refusal if a call that was let in must end, or nil, or [ErrUndecided]. It
	// says the same until Changes moves on.
	Recheck(ctx context.Context, call Call) error
	Changes() uint64
	// Position is the value of [guardapi.RevisionHeader].
	Position() string
	// MappedHeaders returns the policy's, each with an empty value, or nil if they are not known.
	MappedHeaders() map[string]string
}

// A Connection judges the calls that come on one.
type Connection interface {
	// Judge returns an answer that allows the call, or an [*sdjwt.Error], or [ErrUndecided].
	Judge(context.Context, Call) (guardapi.Answer, error)
}

// A connection is what the guard keeps about a caller's.
type connection struct {
	once  sync.Once
	nonce string
	local Connection // nil without a judge
	// lastProof was bound to a connection, so it need not be read again to know that.
	lastProof atomic.Pointer[string]
}

type connectionKey struct{}

// ConnContext is for the [http.Server] of a guard that has a [Judge], so that it checks a proof's
// signatures once for each connection, and not for each call.
func (*Guard) ConnContext(ctx context.Context, _ net.Conn) context.Context {
	return context.WithValue(ctx, connectionKey{}, &connection{})
}

// boundTo returns a call's connection if its proof claims to be bound to one, and else nil.
func (g *Guard) boundTo(r *http.Request, presentation string) *connection {
	c, _ := r.Context().Value(connectionKey{}).(*connection)
	if c == nil {
		c = &connection{}
	}
	if last := c.lastProof.Load(); last != nil && *last == presentation {
		return c
	}
	if !claimsConnection(presentation) {
		return nil
	}
	c.once.Do(func() {
		c.nonce, _ = guardapi.ConnectionNonce(r.TLS) // the judge says what is wrong with a connection that has none
		if g.options.Judge != nil {
			c.local = g.options.Judge.Connect(c.nonce, r.RemoteAddr)
		}
	})
	c.lastProof.Store(new(presentation))
	return c
}

// claimsConnection looks at the JWT that the holder signed, which is the last in each format. That
// only chooses who judges: each refuses the proofs that are for the other.
func claimsConnection(presentation string) bool {
	proof, err := jose.ParseJWT(strings.TrimSpace(presentation[strings.LastIndexByte(presentation, '~')+1:]))
	if err != nil {
		return false
	}
	nonce, stated := proof.Payload["nonce"].(string)
	if !stated {
		nonce, _ = proof.Payload["jti"].(string) // an envelope of some formats has it there
	}
	return strings.HasPrefix(nonce, guardapi.ConnectionPrefix)
}

// judge returns a call that may go on, or a refusal, or why there is neither.
func (g *Guard) judge(r *http.Request) (_ *runningCall, refused *refusal, err error) {
	call := &runningCall{Call: Call{
		Presentation: guardapi.Presentation(r.Header), Method: r.Method, Path: pathOf(r),
		WantClaims: g.options.WantClaims || g.mayKeepAuthorization(r.Header),
	}}
	c := g.boundTo(r, call.Presentation)
	if call.bound = c != nil; !call.bound {
		call.answer, refused, err = g.verifier.judge(r, call.WantClaims)
		return call, refused, err
	}
	if c.local != nil {
		call.changes = g.options.Judge.Changes()
		call.answer, err = c.local.Judge(r.Context(), call.Call)
		if call.local = !errors.Is(err, ErrUndecided); call.local {
			refused, err = asRefusal(err)
			return call, refused, err
		}
	}
	call.answer, refused, err = g.verifier.fallBack(r, call.Call, c.nonce, g.position)
	return call, refused, err
}

func (g *Guard) position() string {
	if g.options.Judge == nil {
		return ""
	}
	return g.options.Judge.Position()
}

func (g *Guard) bundledHeaders() map[string]string {
	if g.options.Judge == nil {
		return nil
	}
	return g.options.Judge.MappedHeaders()
}

// asRefusal words a judge's refusal as the verifier would. Any other error stays one.
func asRefusal(err error) (*refusal, error) {
	verdict, ok := errors.AsType[*sdjwt.Error](err)
	if !ok {
		return nil, err
	}
	refused := &refusal{Reason: verdict.Reason, Message: verdict.Message}
	refused.status, refused.challenge = guardapi.Challenge(verdict.Reason, true)
	return refused, nil
}
