package keystore

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"errors"
	"fmt"
	"io"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A signer is one version of a remote key. It hands out no signature that its pinned
// public key does not verify.
type signer struct {
	watch     *watch
	version   Version
	algorithm sdjwt.Algorithm
	// trial is set while the watch tries the key itself, and so expects failures.
	trial bool
}

var (
	errWrongSignature = errors.New("its signature does not match the key's public part")
	errWrongSalt      = errors.New("its PSS salt is not as long as the hash, which RFC 7518 requires")
)

func (s signer) Public() crypto.PublicKey { return s.version.Public }

// Sign fails at once while the store is known to be failing. Every error but
// [ErrTooLong] wraps [ErrUnavailable], and is told to the watch.
func (s signer) Sign(_ io.Reader, input []byte, options crypto.SignerOpts) ([]byte, error) {
	w := s.watch
	if err := w.last().Err; errors.Is(err, ErrUnavailable) && !s.trial {
		return nil, err
	}
	var signature []byte
	err := w.call("sign", func(ctx context.Context) (err error) {
		signature, err = w.store.Sign(ctx, w.name, s.version.ID, s.algorithm, input)
		if err != nil || verifies(s.version.Public, input, signature, options) {
			return err
		}
		anySalt := &rsa.PSSOptions{Hash: options.HashFunc(), SaltLength: rsa.PSSSaltLengthAuto}
		if _, pss := options.(*rsa.PSSOptions); pss && verifies(s.version.Public, input, signature, anySalt) {
			return errWrongSalt
		}
		return errWrongSignature
	})
	switch {
	case err == nil:
		if !s.trial {
			w.worked.Store(s.version.ID)
		}
		return signature, nil
	case s.trial || errors.Is(err, ErrTooLong):
		return nil, err
	case len(input) > maxRawMessage && s.signsAShortMessage(options):
		return nil, fmt.Errorf("%w: the key store %s signs short ones with Ed25519, and not this of %d bytes; hide large claims, or use ES256",
			ErrTooLong, w.query.Store, len(input))
	}
	return nil, w.suspect(s.version.ID, err)
}

// signsAShortMessage tells a failure of one message from that of the key. Only with Ed25519 does
// the store get more than a digest, so only there can one tenant's message be at fault.
func (s signer) signsAShortMessage(options crypto.SignerOpts) bool {
	s.trial = true
	_, err := s.Sign(nil, statement(s.watch.name), options)
	return err == nil
}

// verifies is strict about the salt of PSS, since options name its length.
func verifies(public crypto.PublicKey, input, signature []byte, options crypto.SignerOpts) bool {
	switch key := public.(type) {
	case *ecdsa.PublicKey:
		return ecdsa.VerifyASN1(key, input, signature)
	case ed25519.PublicKey:
		return ed25519.Verify(key, input, signature)
	case *rsa.PublicKey:
		if pss, ok := options.(*rsa.PSSOptions); ok {
			return rsa.VerifyPSS(key, pss.Hash, input, signature, pss) == nil
		}
		return rsa.VerifyPKCS1v15(key, options.HashFunc(), input, signature) == nil
	}
	return false
}
