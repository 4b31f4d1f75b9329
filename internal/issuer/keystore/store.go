// Package keystore signs with keys that stay in Vault or AWS KMS. It never creates,
// changes or deletes one.
//
// [Load] reads the administrator's stores, and a [Watcher] follows the keys in them.
// Another kind of store is a file that implements [Store], and a line in [kinds].
package keystore

import (
	"context"
	"crypto"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A Store holds private keys. Its calls end with their context, and its errors are
// shown to tenants, so they quote no credential.
type Store interface {
	// KeyName returns the name of an IssuerKey's remote key. No two get the same.
	KeyName(owner types.NamespacedName) string
	// CreateCommand returns the shell command with which an administrator makes a key.
	CreateCommand(name string, alg sdjwt.Algorithm) string

	// PublicKey reads one version of a key, or the newest if version is empty. It returns
	// one that is disabled together with the error, if it can.
	PublicKey(ctx context.Context, name, version string) (Version, error)
	// Sign does what a [crypto.Signer] does with this input, by exactly that version.
	Sign(ctx context.Context, name, version string, alg sdjwt.Algorithm, input []byte) ([]byte, error)
}

// A Version is one key pair that has stood under a name.
type Version struct {
	ID     string
	Public crypto.PublicKey
	// Numbered says that a key which is made again under its name gets the same IDs.
	Numbered bool
}

// What a store can say of a key. All but the last read as the end of a sentence about it.
var (
	ErrMissing  = errors.New("does not exist")
	ErrDisabled = errors.New("is disabled")
	ErrReplaced = errors.New("is no longer the key that was published")
	ErrUnfit    = errors.New("does not fit")
	ErrTooLong  = errors.New("the message is too long to sign")
)

// ErrHidden is [ErrDisabled] for a version whose public key the store no longer shows,
// so that its name may have gone to another key.
var ErrHidden = fmt.Errorf("%w and hidden", ErrDisabled)

// ErrUnavailable wraps every other failure: the store is down, slow, throttles or refuses.
var ErrUnavailable = errors.New("is unavailable")

// final reports whether err is a store's answer about a key, which a retry would not change.
func final(err error) bool {
	for _, answer := range []error{ErrMissing, ErrDisabled, ErrReplaced, ErrUnfit, ErrTooLong} {
		if errors.Is(err, answer) {
			return true
		}
	}
	return false
}

// networkCause returns the part of a failed connection's error that stays the same from
// one attempt to the next, or nil if err is of another kind.
func networkCause(err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return errors.New("it does not answer in time")
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("it closed the connection")
	}
	if dns, ok := errors.AsType[*net.DNSError](err); ok {
		return fmt.Errorf("the name %s does not resolve", dns.Name)
	}
	if certificate, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return certificate
	}
	if call, ok := errors.AsType[*os.SyscallError](err); ok {
		return call
	}
	if operation, ok := errors.AsType[*net.OpError](err); ok {
		return operation.Err
	}
	return nil
}
