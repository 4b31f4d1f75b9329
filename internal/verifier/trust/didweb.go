package trust

import (
	"context"
	"errors"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const didWebPrefix = "did:web:"

var didWeb = regexp.MustCompile(`^did:web:([\w.-]+)(?:%3[Aa]([0-9]{1,5}))?((?::(?:[\w.-]|%[0-9A-Fa-f]{2})+)*)$`)

func discoverDID(id string, remote *Remote) (keySource, error) {
	address, err := didAddress(id)
	if err != nil {
		return nil, err
	}
	return &discovered{remote: remote, load: func(ctx context.Context) (sdjwt.KeySet, time.Duration, error) {
		var signers DIDKeys
		now := remote.now()
		life, err := remote.readJSON(ctx, address, func(document []byte) (err error) {
			signers, err = ReadDIDDocument(document, now)
			if signers.DID != id {
				return errors.New("the answer is not the document of this DID")
			}
			return err
		})
		if !signers.Until.IsZero() {
			life = min(life, signers.Until.Sub(now))
		}
		return signers.Keys, life, err
	}}, nil
}

func didAddress(id string) (string, error) {
	malformed := errors.New("the issuer must be like did:web:example.com or did:web:example.com%3A8443:path")
	match := didWeb.FindStringSubmatch(id)
	if match == nil {
		return "", malformed
	}
	host, port, path := match[1], match[2], strings.ReplaceAll(match[3], ":", "/")
	if port != "" {
		host += ":" + port
	}
	if path == "" {
		path = "/.well-known"
	}
	address := "https://" + host + path + "/did.json"
	if u, err := fetch.ParseURL(address); err != nil || slices.ContainsFunc(strings.Split(u.Path, "/"), isDotSegment) {
		return "", malformed
	}
	return address, nil
}
