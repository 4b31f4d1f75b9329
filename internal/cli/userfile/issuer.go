package userfile

import (
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"strings"
)

// DIDDocument returns the DID document in data, which may be a resolver's whole
// answer, or nil if data holds none.
func DIDDocument(data []byte) ([]byte, error) {
	text, err := keyText(data)
	if err != nil {
		return nil, err
	}
	var top struct {
		ID       string          `json:"id"`
		Kind     string          `json:"kty"`
		Resolved json.RawMessage `json:"didDocument"`
		Metadata struct {
			Deactivated bool `json:"deactivated"`
		} `json:"didDocumentMetadata"`
	}
	_ = json.Unmarshal(text, &top) // anything else leaves it empty
	switch {
	case top.Metadata.Deactivated:
		return nil, errors.New("the resolver says that this DID is deactivated")
	case strings.HasPrefix(top.ID, "did:") && top.Kind == "":
		return text, nil
	}
	return top.Resolved, nil
}

// Bundle returns certificates in PEM, or one in DER, as clean PEM.
func Bundle(data []byte) (string, error) {
	if _, err := x509.ParseCertificate(data); err == nil {
		return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: data})), nil
	}
	text, err := keyText(data)
	if block, _ := pem.Decode(text); err == nil && block == nil {
		err = errors.New("it holds no certificate in PEM or DER")
	}
	return string(text), err
}
