package bundle

import (
	"encoding/json"
	"time"
)

// A Name is that of an object in a namespace.
type Name struct {
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
}

func (n Name) String() string { return n.Namespace + "/" + n.Name }

// Meta identifies one version of an object.
type Meta struct {
	Name Name   `json:"name"`
	UID  string `json:"uid"`
	// Version is the resourceVersion.
	Version uint64 `json:"version"`
}

// A Policy is what judging needs of a PresentationPolicy, with the defaults filled in.
//
// A guard leaves a policy with a member that it does not know to the verifier. So a new
// field must be left out of the JSON while it is unset.
type Policy struct {
	Meta
	Generation int64 `json:"generation"`
	// Created is in seconds. It decides which policies a namespace has room for.
	Created int64 `json:"-"`
	// TokenHash is that of the token which may read the bundle.
	TokenHash string `json:"-"`
	// Fault, if set, is why the policy accepts nothing. It starts with the field.
	Fault string `json:"fault,omitempty"`

	Issuers  []Issuer `json:"issuers"`
	Types    []string `json:"types,omitempty"`
	Audience string   `json:"audience,omitempty"`

	BindingRequired bool          `json:"bindingRequired,omitempty"`
	SingleUse       bool          `json:"singleUse,omitempty"`
	MaxAge          time.Duration `json:"maxAge,omitempty"`
	Leeway          time.Duration `json:"leeway,omitempty"`
	// MaxStaleness is zero for no limit.
	MaxStaleness time.Duration `json:"maxStaleness,omitempty"`

	RequiredClaims []string `json:"requiredClaims,omitempty"`
	Rule           string   `json:"rule,omitempty"`
	TrialRule      string   `json:"trialRule,omitempty"`
	LogClaims      []string `json:"logClaims,omitempty"`
	StatusRequired bool     `json:"statusRequired,omitempty"`
	StatusIgnored  bool     `json:"statusIgnored,omitempty"`

	Audit       bool              `json:"audit,omitempty"`
	RequestFrom string            `json:"requestFrom,omitempty"`
	Headers     map[string]string `json:"headers,omitempty"`
	User        *User             `json:"user,omitempty"`
}

// An Issuer is an entry of a policy's issuers.
type Issuer struct {
	// Key names an IssuerKey. It is nil for an outside issuer, which the next fields describe.
	Key *Name `json:"key,omitempty"`

	Issuer         string          `json:"issuer,omitempty"`
	Format         string          `json:"format,omitempty"`
	JWKS           json.RawMessage `json:"jwks,omitempty"`
	Discover       bool            `json:"discover,omitempty"`
	CABundle       string          `json:"caBundle,omitempty"`
	Subjects       []string        `json:"subjects,omitempty"`
	StatusSubjects []string        `json:"statusSubjects,omitempty"`

	// MaxStatusAge is zero for no limit.
	MaxStatusAge   time.Duration `json:"maxStatusAge,omitempty"`
	ExpiryOptional bool          `json:"expiryOptional,omitempty"`
	Typ            []string      `json:"typ,omitempty"`
	Namespaces     []string      `json:"namespaces,omitempty"`
}

// A User has the paths of the claims that make a Kubernetes user.
type User struct {
	Name   string `json:"name"`
	Groups string `json:"groups,omitempty"`
}

// A Key is the public side of an IssuerKey.
type Key struct {
	Meta
	Issuer string `json:"issuer"`
	Format string `json:"format,omitempty"`
	// JWKS is nil while no key is published.
	JWKS json.RawMessage `json:"jwks,omitempty"`
}

// A List is a StatusList without the controller's records.
type List struct {
	Meta
	Layout int32 `json:"layout"`
	// Key names the IssuerKey, in the list's namespace.
	Key      string `json:"key"`
	URI      string `json:"uri"`
	Token    string `json:"token"`
	Statuses string `json:"statuses"`
}
