// Package services is the list of services that the controller writes into a credential's
// Secret, and that the credential's proxy offers.
package services

import (
	"encoding/json"
	"fmt"
)

// version is that of the file's layout. A reader ignores members that it does not know, since
// a sidecar may be older than the controller.
const version = 1

// A Proof is how a caller shows that it holds its credential's key.
type Proof string

const (
	// Connection is a proof that is good only on one TLS connection.
	Connection Proof = "Connection"
	// SingleUse is a proof that is good for one call.
	SingleUse Proof = "SingleUse"
)

// The headers that can carry a presentation, as users write them.
const (
	PresentationHeader  = "SDJWT-Presentation"
	AuthorizationHeader = "Authorization"
)

// A Service is an entry of SDCredential.spec.services, with its defaults filled in.
type Service struct {
	URL      string   `json:"url"`
	Port     int      `json:"port"`
	Disclose []string `json:"disclose,omitempty"`
	Audience string   `json:"audience"`
	Proof    Proof    `json:"proof"`
	Header   string   `json:"header"`
	// InCluster says that URL names a Service of this cluster. Only then is the CA of
	// serviceNames trusted for it.
	InCluster bool `json:"inCluster,omitempty"`
}

type file struct {
	Version  int       `json:"version"`
	Services []Service `json:"services"`
}

// Marshal returns the file that holds list.
func Marshal(list []Service) ([]byte, error) { return json.Marshal(file{version, list}) }

// Parse returns the services in a file. It leaves each entry to be checked by its user, so
// that a bad one stops no other.
func Parse(data []byte) ([]Service, error) {
	var f file
	if err := json.Unmarshal(data, &f); err != nil {
		return nil, fmt.Errorf("it is no list of services: %w", err)
	}
	if f.Version != version {
		return nil, fmt.Errorf("it has version %d, and this program reads version %d; upgrade the sidecar", f.Version, version)
	}
	return f.Services, nil
}
