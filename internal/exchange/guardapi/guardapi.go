// Package guardapi is what a guard asks the verifier, and what it is told.
//
// Both routes are [Prefix], the policy's namespace, a slash and its name. A POST has
// no body, and asks for the verdict on one call, which its headers describe: the
// caller's Authorization, [MethodHeader] and [PathHeader]. It is answered with 200
// and an [Answer] if the call may go on, and otherwise as forward auth refuses. A GET
// judges nothing, and is answered with an Answer that only names the headers.
package guardapi

import (
	"encoding/json"
	"errors"
	"net/netip"
	"net/url"
)

// Prefix starts the path of both routes.
const Prefix = "/v1/guard/"

// The headers of a POST, beside Authorization.
const (
	// MethodHeader holds the call's method.
	MethodHeader = "Sdjwt-Method"
	// PathHeader holds the call's path, still percent-encoded and without its query.
	PathHeader = "Sdjwt-Path"
	// ClaimsHeader, with any value, asks for [Answer.Claims].
	ClaimsHeader = "Sdjwt-Claims"
	// PeerHeader may hold the caller's IP address, for the log.
	PeerHeader = "Sdjwt-Peer"
	// CallHeader may hold random text that the guard chose for this call. A presentation
	// that was used up under the same text is no replay, so the guard can ask again.
	CallHeader = "Sdjwt-Call"
)

// NotReady is the message of a verifier that has just started. A guard waits that out.
const NotReady = "the verifier has not yet read its policies and keys"

// An Answer is the body of a 200.
type Answer struct {
	// Allow says that the call may go on. It is false for a GET.
	Allow bool `json:"allow"`
	// Audited says that it may only because the policy's mode is Audit.
	Audited bool `json:"audited,omitempty"`
	// Headers has every header that the policy maps, by its canonical name, and is
	// never null. A value is empty where there is no claim to give.
	Headers map[string]string `json:"headers"`
	// Claims is a JSON object. It is absent unless it was asked for, and for a call
	// that goes on only because the policy's mode is Audit.
	Claims json.RawMessage `json:"claims,omitempty"`
}

// ParseURL reads the verifier's address, and refuses one that no guard would use. The
// error reads as the end of a sentence about it.
func ParseURL(address string) (*url.URL, error) {
	u, err := url.Parse(address)
	if err != nil || u.Hostname() == "" || u.User != nil || u.Scheme != "https" && u.Scheme != "http" {
		return nil, errors.New("must start with https:// and a host")
	}
	if ip, _ := netip.ParseAddr(u.Hostname()); u.Scheme == "http" && u.Hostname() != "localhost" && !ip.IsLoopback() {
		return nil, errors.New("is plain HTTP off loopback, where anyone could forge a verdict; serve the verifier over HTTPS")
	}
	return u, nil
}
