package salvage

import (
	"crypto/x509"
	"encoding/asn1"
	"encoding/base64"
	"encoding/pem"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Leaf returns the names and dates of the first certificate of x5c, or nil. It also
// takes PEM, which some issuers put there. The key and the serial number may be blanked.
func Leaf(header sdjwt.Claims) *x509.Certificate {
	chain, _ := header["x5c"].([]any)
	if len(chain) == 0 {
		return nil
	}
	text, _ := chain[0].(string)
	der, _ := base64.StdEncoding.DecodeString(text) // what is damaged does not parse
	if block, _ := pem.Decode([]byte(text)); block != nil {
		der = block.Bytes
	}
	leaf, err := x509.ParseCertificate(der)
	if err != nil {
		leaf, _ = x509.ParseCertificate(withoutSerialAndKey(der))
	}
	return leaf
}

// withoutSerialAndKey blanks the two fields for which crypto/x509 refuses certificates
// that are in use: a negative serial number, and a key that is a compressed point.
func withoutSerialAndKey(der []byte) []byte {
	var certificate struct {
		Fields               []asn1.RawValue
		Algorithm, Signature asn1.RawValue
	}
	const serial, key = 1, 6 // in version 3, the only one with names beside the subject
	if _, err := asn1.Unmarshal(der, &certificate); err != nil || len(certificate.Fields) <= key {
		return der
	}
	var unknownKey struct {
		Algorithm struct{ ID asn1.ObjectIdentifier }
		Bits      asn1.BitString
	}
	unknownKey.Algorithm.ID = asn1.ObjectIdentifier{2, 999} // the arc for examples
	// Whatever fails to encode fails to parse afterwards.
	certificate.Fields[serial].FullBytes, _ = asn1.Marshal(1)
	certificate.Fields[key].FullBytes, _ = asn1.Marshal(unknownKey)
	der, _ = asn1.Marshal(certificate)
	return der
}
