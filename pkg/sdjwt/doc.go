// Package sdjwt issues, presents and verifies SD-JWTs (RFC 9901).
//
// An issuer calls [Issue]. A holder checks what it got with [Receive], and shows
// part of it with [Credential.Present]. A verifier calls [Verify].
//
// The package uses no network and reads no clock: keys, time and status come
// from the caller. It remembers nothing between calls, so a verifier that lets
// holders pick their nonce must refuse a repeated [Binding] by itself.
//
// Every refusal wraps a [Reason], for [errors.Is]. No error holds a key, a salt
// or a claim's value.
//
// Paths are JSONPath (RFC 9535) with the leading "$." optional: "address.city",
// "roles[*]", "roles[?@=='refund']", "['k8s.io']".
package sdjwt

import "github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"

// Claims is a JSON object. What this package returns holds only nil, bool,
// string, [encoding/json.Number], []any and map[string]any.
type Claims = map[string]any

// Limits. Input past one is refused with [LimitExceeded].
const (
	MaxTokenSize   = 1 << 20            // bytes
	MaxDepth       = jsonvalue.MaxDepth // levels of nesting, through disclosures too
	MaxDisclosures = 10_000
)
