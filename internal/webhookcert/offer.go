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
)

// offer returns what is in the source, if there is one. Otherwise it keeps the present
// leaf while that is good, and then signs another.
func (k *Keeper) offer(ctx context.Context, leaf pair, now time.Time) (offer, error) {
	if k.Source != "" {
		return k.sourceOffer(ctx, now)
	}
	authorities, err := k.syncAuthorities(ctx, now)
	if err != nil {
		return offer{}, err
	}
	bundle := encodeBundle(authorities)
	if !leaf.trustedBy(bundle, now) || !leaf.isFor(k.names()) || !leaf.outlives(now.Add(leafAhead)) {
		if leaf, err = newLeaf(authorities, k.names(), now); err != nil {
			return offer{}, fmt.Errorf("signing the verifier's certificate: %w", err)
		}
	}
	return offer{bundle: bundle, leaf: leaf}, nil
}

// sourceOffer reads the Secret that cert-manager or a person keeps.
func (k *Keeper) sourceOffer(ctx context.Context, now time.Time) (offer, error) {
	var secret corev1.Secret
	key := client.ObjectKey{Namespace: k.Service.Namespace, Name: k.Source}
	if err := k.Reader.Get(ctx, key, &secret); err != nil {
		return offer{}, fmt.Errorf("reading the Secret %s, which should hold the verifier's certificate: %w", key, err)
	}
	bundle := certificatesIn(secret.Data[keyBundle])
	if len(bundle) == 0 {
		return offer{}, fmt.Errorf("the Secret %s has no certificate in %s; put the CA of its tls.crt there", key, keyBundle)
	}
	leaf, err := parsePair(secret.Data[corev1.TLSCertKey], secret.Data[corev1.TLSPrivateKeyKey])
	if err == nil && !leaf.trustedBy(bundle, now) {
		err = errors.New("it is not valid now, is not for a server, or does not lead to ca.crt")
	}
	if err != nil {
		return offer{bundle: bundle, flaw: fmt.Errorf("tls.crt of the Secret %s is not put to use: %w", key, err)}, nil
	}
	return offer{bundle: bundle, leaf: leaf}, nil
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
