package webhookcert

import (
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
)

// An offer is what should be served once any change of CA is over.
type offer struct {
	bundle []byte
	leaf   pair
	// flaw says why there is no leaf. The bundle is published all the same.
	flaw error
}

// ownOffer keeps the present leaf while that is good, and then signs another with the stored CA.
func (s store) ownOffer(ctx context.Context, leaf pair, names []string, now time.Time) (offer, error) {
	authorities, err := s.syncAuthorities(ctx, now)
	if err != nil {
		return offer{}, err
	}
	bundle := encodeBundle(authorities)
	if !leaf.serves(names, bundle, leafAhead, now) {
		if leaf, err = newLeaf(signerAmong(authorities, now), ownName, names, leafLife, now); err != nil {
			return offer{}, fmt.Errorf("signing a certificate: %w", err)
		}
	}
	return offer{bundle: bundle, leaf: leaf}, nil
}

const keyAuthorities = "authorities.v1.pem"

func (s store) syncAuthorities(ctx context.Context, now time.Time) (authorities []pair, err error) {
	var secret corev1.Secret
	if err := s.getOwn(ctx, "Secret", "-ca", &secret); err != nil {
		return nil, err
	}
	if secret.ResourceVersion != "" {
		if authorities, err = parseAuthorities(secret.Data[keyAuthorities]); err != nil {
			return nil, fmt.Errorf("cannot read %s of the Secret %s: %w; restore it, or delete it to get a new CA",
				keyAuthorities, client.ObjectKeyFromObject(&secret), err)
		}
	}
	if authorities, err = renewAuthorities(authorities, now); err != nil {
		return nil, fmt.Errorf("making a CA: %w", err)
	}
	data := map[string][]byte{keyAuthorities: encodeAuthorities(authorities)}
	return authorities, s.applySecret(ctx, &secret, corev1.SecretTypeOpaque, data)
}

// givenOffer takes the files that cert-manager or a person keeps in a place.
func givenOffer(files map[string][]byte, place string, now time.Time) offer {
	o := offer{bundle: certificatesIn(files[mount.CAFile])}
	leaf, err := parsePair(files[mount.TLSCertFile], files[mount.TLSKeyFile])
	if err == nil && len(o.bundle) > 0 && !leaf.trustedBy(o.bundle, now) {
		err = errors.New("it is not valid now, is not for a server, or does not lead to ca.crt")
	}
	if err != nil {
		o.flaw = fmt.Errorf("tls.crt of %s is not put to use: %w", place, err)
	} else {
		o.leaf = leaf
	}
	return o
}

// ReadBundle returns the certificates in a file, of which there must be one at least.
func ReadBundle(file string) ([]byte, error) {
	text, err := os.ReadFile(file)
	bundle := certificatesIn(text)
	if err == nil && len(bundle) == 0 {
		err = fmt.Errorf("%s holds no certificate in PEM", file)
	}
	return bundle, err
}

// certificatesIn drops all else, such as a key that was pasted in by mistake: the
// result goes to every namespace that has a guard.
func certificatesIn(text []byte) (bundle []byte) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "CERTIFICATE" {
			bundle = append(bundle, pem.EncodeToMemory(block)...)
		}
	}
	return bundle
}
