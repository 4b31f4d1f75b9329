package keystore

import (
	"cmp"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

type vaultSettings struct {
	Address   string      `json:"address"`
	Mount     string      `json:"mount"`
	CAFile    string      `json:"caFile"`
	CertFile  string      `json:"certFile"`
	KeyFile   string      `json:"keyFile"`
	Namespace string      `json:"namespace"`
	TokenFile string      `json:"tokenFile"`
	Login     *vaultLogin `json:"login"`
}

type vaultLogin struct {
	Mount     string `json:"mount"`
	Role      string `json:"role"`
	TokenFile string `json:"tokenFile"`
}

var (
	vaultPrefix = regexp.MustCompile(`^(\w[\w.-]{0,63})?$`)
	vaultPath   = regexp.MustCompile(`^\w[\w.-]*(/\w[\w.-]*)*$`)
)

func (s *vaultSettings) setDefaults() {
	s.Address, s.Mount = strings.TrimRight(s.Address, "/"), cmp.Or(strings.Trim(s.Mount, "/"), "transit")
	s.Namespace = strings.Trim(s.Namespace, "/")
	if s.Login != nil {
		s.Login.Mount = cmp.Or(strings.TrimPrefix(strings.Trim(s.Login.Mount, "/"), "auth/"), "kubernetes")
	}
}

func (s *vaultSettings) check() error {
	if err := checkAddress("vault.address", s.Address); err != nil {
		return err
	}
	switch login := s.Login; {
	case !vaultPath.MatchString(s.Mount):
		return errors.New("vault.mount: give a path such as transit")
	case s.Namespace != "" && !vaultPath.MatchString(s.Namespace):
		return errors.New("vault.namespace: give a path such as teams/platform")
	case s.CAFile != "" && !strings.HasPrefix(s.Address, "https:"):
		return errors.New("vault.caFile: it needs an address with https")
	case (s.CertFile == "") != (s.KeyFile == ""):
		return errors.New("vault.certFile: give both this and vault.keyFile, or neither")
	case s.CertFile != "" && !strings.HasPrefix(s.Address, "https:"):
		return errors.New("vault.certFile: it needs an address with https")
	case (s.TokenFile == "") == (login == nil):
		return errors.New("vault.tokenFile: give either this or vault.login")
	case login == nil:
	case !vaultPath.MatchString(login.Mount):
		return errors.New("vault.login.mount: give a path such as kubernetes")
	case login.Role == "":
		return errors.New("vault.login.role: name the role to log in as")
	case login.TokenFile == "":
		return errors.New("vault.login.tokenFile: name the file of the token to log in with")
	}
	return nil
}

// A vault is a transit engine. A key's versions are Vault's own numbers.
type vault struct {
	prefix string
	*vaultClient
}

func newVault(prefix string, settings json.RawMessage) (Store, error) {
	var s vaultSettings
	if err := decode("vault", settings, &s); err != nil {
		return nil, err
	}
	if !vaultPrefix.MatchString(prefix) {
		return nil, errors.New("prefix: give up to 64 letters, digits, dots, dashes and underscores, starting with a letter or a digit")
	}
	s.setDefaults()
	if err := s.check(); err != nil {
		return nil, err
	}
	client, err := newVaultClient(s)
	return &vault{prefix, client}, err
}

// KeyName is unambiguous because a namespace's name has no dot.
func (v *vault) KeyName(owner types.NamespacedName) string {
	return v.prefix + owner.Namespace + "." + owner.Name
}

func (v *vault) CreateCommand(name string, alg sdjwt.Algorithm) string {
	keyTypes := map[sdjwt.Algorithm]string{
		sdjwt.ES256: "ecdsa-p256", sdjwt.ES384: "ecdsa-p384", sdjwt.ES512: "ecdsa-p521", sdjwt.EdDSA: "ed25519", sdjwt.Ed25519: "ed25519",
	}
	command := "vault write"
	if v.Namespace != "" {
		command += " -namespace=" + v.Namespace
	}
	return fmt.Sprintf("%s %s/keys/%s type=%s", command, v.Mount, name, cmp.Or(keyTypes[alg], "rsa-3072"))
}

// A transitKey is Vault's description of a key.
type transitKey struct {
	Type       string                     `json:"type"`
	Signs      bool                       `json:"supports_signing"`
	Derived    bool                       `json:"derived"`
	Deleted    bool                       `json:"soft_deleted"`
	Latest     int                        `json:"latest_version"`
	MinSigning int                        `json:"min_encryption_version"`
	Versions   map[string]json.RawMessage `json:"keys"`
}

func (v *vault) PublicKey(ctx context.Context, name, version string) (Version, error) {
	var answer struct{ Data transitKey }
	err := v.call(ctx, http.MethodGet, v.Mount+"/keys/"+name, nil, &answer)
	if refusal, ok := errors.AsType[*vaultRefusal](err); ok && refusal.noSuchObject() {
		return Version{}, ErrMissing
	}
	if err != nil {
		return Version{}, err
	}
	return answer.Data.version(cmp.Or(version, strconv.Itoa(answer.Data.Latest)))
}

func (k *transitKey) version(id string) (Version, error) {
	number, err := strconv.Atoi(id)
	switch {
	case k.Type == "":
		return Version{}, errors.New("its answer describes no transit key")
	case !k.Signs || k.Derived:
		return Version{}, fmt.Errorf("%w: it must be an ECDSA, Ed25519 or RSA key, and not derived", ErrUnfit)
	case err != nil || number > k.Latest: // a key that is made again starts at 1
		return Version{}, ErrReplaced
	case k.Versions[id] == nil:
		return Version{}, fmt.Errorf("%w: its version %d is below min_decryption_version", ErrHidden, number)
	}
	var described struct {
		PublicKey string `json:"public_key"`
	}
	if err := json.Unmarshal(k.Versions[id], &described); err != nil {
		return Version{}, errNoPublicKey
	}
	public, err := parseTransitKey(described.PublicKey)
	switch {
	case k.Deleted:
		err = ErrDisabled
	case number < k.MinSigning:
		err = fmt.Errorf("%w: its version %d is below min_encryption_version", ErrDisabled, number)
	}
	return Version{ID: id, Public: public, Numbered: true}, err
}

var errNoPublicKey = fmt.Errorf("%w: it has no public key of a supported kind", ErrUnfit)

// parseTransitKey reads PEM, or the bare base64 that Vault gives for Ed25519.
func parseTransitKey(text string) (crypto.PublicKey, error) {
	if block, _ := pem.Decode([]byte(text)); block != nil {
		if key, err := x509.ParsePKIXPublicKey(block.Bytes); err == nil {
			return key, nil
		}
	} else if key, err := base64.StdEncoding.DecodeString(text); err == nil && len(key) == ed25519.PublicKeySize {
		return ed25519.PublicKey(key), nil
	}
	return nil, errNoPublicKey
}

type transitSignRequest struct {
	Input     []byte `json:"input"`
	Version   string `json:"key_version"`
	Prehashed bool   `json:"prehashed,omitempty"`
	Hash      string `json:"hash_algorithm,omitempty"`
	Padding   string `json:"signature_algorithm,omitempty"`
	Salt      string `json:"salt_length,omitempty"`
}

func (v *vault) Sign(ctx context.Context, name, version string, alg sdjwt.Algorithm, input []byte) ([]byte, error) {
	request := transitSignRequest{Input: input, Version: version}
	family, bits := alg[:2], string(alg[2:])
	if family != "Ed" {
		request.Prehashed, request.Hash = true, "sha2-"+bits
	}
	switch family {
	case "PS": // Vault's default salt is longer than RFC 7518 allows
		request.Padding, request.Salt = "pss", "hash"
	case "RS":
		request.Padding = "pkcs1v15"
	}
	var answer struct{ Data struct{ Signature string } }
	if err := v.call(ctx, http.MethodPost, v.Mount+"/sign/"+name, request, &answer); err != nil {
		return nil, err
	}
	signature := answer.Data.Signature // vault:v1:…
	return base64.StdEncoding.DecodeString(signature[strings.LastIndexByte(signature, ':')+1:])
}
