package cli

import (
	"slices"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/salvage"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// The typ headers that inspect and the hints know.
const (
	typVC         = "dc+sd-jwt"
	typOlderVC    = "vc+sd-jwt" // and today's W3C credentials
	typStatusList = "statuslist+jwt"
)

// A shape is what a token looks like. It serves inspect and hints, and no verdict.
type shape struct {
	*salvage.Token
	text  string
	guess sdjwt.Format
}

// shapeOf returns nil for a text of which nothing can be decoded.
func shapeOf(text string) *shape {
	s := &shape{text: text, guess: sdjwt.GuessFormat(text)}
	if token, err := sdjwt.Parse(text, s.guess); err == nil {
		if outline, err := token.Outline(); err == nil {
			s.Token = &salvage.Token{Outline: *outline}
			return s
		}
	}
	if s.Token = salvage.Read(text); s.Token == nil {
		return nil
	}
	return s
}

func (s *shape) typ() string {
	typ, _ := s.Header["typ"].(string)
	return typ
}

func (s *shape) hasTyp(typ string) bool { return jose.SameTyp(s.typ(), typ) }

func (s *shape) hasClaim(name string) bool {
	return slices.ContainsFunc(s.Payload.Parts, func(part sdjwt.Part) bool { return part.Name == name })
}

// lacksTilde reports whether a compact token ends with neither ~ nor a holder's proof.
func (s *shape) lacksTilde() bool {
	_, rest, _ := strings.Cut(s.text, "~")
	return s.Serialization == sdjwt.Compact && s.Binding == nil && !strings.HasSuffix(s.text, "~") &&
		!strings.Contains(rest, ".") && !s.hasTyp(typStatusList)
}

// showsSDJWT tells an SD-JWT from any other JWT of its issuer's, such as an access token.
func (s *shape) showsSDJWT() bool {
	return strings.HasSuffix(strings.ToLower(s.typ()), "sd-jwt") || hidesClaims(s.Payload) || namesHash(salvage.Read(s.text))
}

// lacksHashName reports whether a token has digests, and no _sd_alg where any
// format would put it. An envelope is not opened for that.
func (s *shape) lacksHashName() bool {
	raw := salvage.Read(s.text)
	return raw != nil && !namesHash(raw) && hidesClaims(raw.Payload)
}

// namesHash takes a token as salvage reads it, or nil. An outline leaves _sd_alg out.
func namesHash(raw *salvage.Token) bool {
	if raw == nil {
		return false
	}
	payload, _ := raw.Payload.Value.(sdjwt.Claims)
	vc, _ := payload["vc"].(sdjwt.Claims)
	return payload["_sd_alg"] != nil || vc["_sd_alg"] != nil
}

func hidesClaims(part sdjwt.Part) bool {
	return part.Disclosed || part.Withheld > 0 || slices.ContainsFunc(part.Parts, hidesClaims)
}

// claimedFormat returns the format whose typ or claims the token has, or "" if it is a
// plain SD-JWT.
func (s *shape) claimedFormat() sdjwt.Format {
	switch {
	case s.guess == sdjwt.FormatEBSI || s.guess == sdjwt.FormatVC2023 && !s.hasClaim("vct"):
		return s.guess
	case s.hasClaim("@context") && !s.hasClaim("vct") && !s.hasTyp(typVC):
		return sdjwt.FormatW3C
	case s.hasClaim("vct") || s.hasTyp(typVC) || s.hasTyp(typOlderVC):
		return sdjwt.FormatVC
	}
	return ""
}

// likelyFormat is the one that the token's issuer most likely meant. The library's
// guess differs: it looks for a format that can read the token, faults and all.
func (s *shape) likelyFormat() sdjwt.Format {
	switch claimed := s.claimedFormat(); {
	case s.Header["sdjwt_format"] == string(s.guess):
		return s.guess
	case claimed != "":
		return claimed
	case s.lacksTilde() && s.hasClaim("aud") && !strings.Contains(s.text, "~") && !s.showsSDJWT():
		return sdjwt.FormatJWT
	case s.guess == sdjwt.FormatDraft02 && (s.lacksTilde() || s.lacksHashName()):
		return sdjwt.FormatSDJWT
	}
	return s.guess
}
