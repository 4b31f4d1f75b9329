package verdict

import (
	"log/slog"
	"net/netip"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// maxText bounds each text of a line, before it is escaped.
const maxText = 512

func (v *Verdict) kindAttrs() []slog.Attr {
	attrs := []slog.Attr{
		slog.String("namespace", v.Namespace), slog.String("policy", v.Policy),
		slog.String("door", string(v.Door)), slog.String("reason", v.reason()),
	}
	if v.Audited {
		attrs = append(attrs, slog.String("mode", "Audit"), slog.Bool("allowed", true))
	}
	if v.NoPresentation {
		attrs = append(attrs, slog.String("presentation", "none"))
	}
	if v.Trial != "" {
		attrs = append(attrs, slog.String("trial", string(sdjwt.RuleFailed)))
	}
	return attrs
}

func (v *Verdict) callerAttrs() []slog.Attr {
	var claims []slog.Attr
	for _, claim := range v.Claims {
		claims = append(claims, slog.String(plain(claim.Path), plain(claim.Value)))
	}
	return []slog.Attr{address("peer", v.Peer), slog.GroupAttrs("claims", claims...)}
}

func (v *Verdict) callAttrs() []slog.Attr {
	return []slog.Attr{
		address("via", v.Via), text("method", v.Method), text("path", pathOf(v.Target)),
		text("message", v.message()), text("absent", v.Absent),
	}
}

// message leaves out the dates of exp and nbf, which are the only values of claims that
// a refusal quotes.
func (v *Verdict) message() string {
	switch {
	case v.Refusal == nil:
		return v.Trial
	case v.Refusal.Reason == sdjwt.Expired:
		return "the credential has expired"
	case v.Refusal.Reason == sdjwt.NotYetValid:
		return "the credential is not yet valid"
	}
	return v.Refusal.Message
}

// pathOf drops a query or fragment, which may hold a secret.
func pathOf(target string) string {
	if end := strings.IndexAny(target, "?#"); end >= 0 {
		return target[:end]
	}
	return target
}

// address and text return the empty attribute, which handlers skip, if there is no value.
func address(key string, value netip.Addr) slog.Attr {
	if !value.IsValid() {
		return slog.Attr{}
	}
	return text(key, value.String())
}

func text(key, value string) slog.Attr {
	if value == "" {
		return slog.Attr{}
	}
	return slog.String(key, plain(value))
}

// plain spells out what is not printable. JSON's own escapes would not do: they leave
// some terminal codes as they are, and a log viewer undoes the others.
func plain(value string) string {
	var out strings.Builder
	for rest := shorten(value); rest != ""; {
		r, size := utf8.DecodeRuneInString(rest)
		if r != utf8.RuneError && strconv.IsPrint(r) {
			out.WriteString(rest[:size])
		} else {
			out.WriteString(strings.Trim(strconv.QuoteToASCII(rest[:size]), `"`))
		}
		rest = rest[size:]
	}
	return out.String()
}

func shorten(value string) string {
	if len(value) <= maxText {
		return value
	}
	return value[:maxText] + "..."
}
