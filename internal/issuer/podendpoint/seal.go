package podendpoint

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"sync"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	vci "github.com/sdjwt-operator/sdjwt-operator/internal/exchange/openid4vci"
)

// A purpose keeps a nonce from passing as an access token.
type purpose byte

const (
	forAccess purpose = iota
	forNonce
)

// A sealer makes texts that this process alone can have made, so that it need not remember
// them. They hide nothing.
type sealer struct{ key [32]byte }

func newSealer() *sealer {
	s := new(sealer)
	rand.Read(s.key[:])
	return s
}

func (s *sealer) mac(use purpose, data []byte) []byte {
	mac := hmac.New(sha256.New, s.key[:])
	mac.Write([]byte{byte(use)})
	mac.Write(data)
	return mac.Sum(nil)
}

func (s *sealer) seal(use purpose, content []byte, expiry time.Time) string {
	data := append(binary.BigEndian.AppendUint64(nil, uint64(expiry.Unix())), content...)
	return jose.Encode(append(s.mac(use, data), data...))
}

// open returns the content of a text that was sealed for this use and has not expired.
func (s *sealer) open(use purpose, text string, now time.Time) (content []byte, ok bool) {
	const stampSize = 8
	sealed, err := jose.Decode(text)
	if err != nil || len(sealed) < sha256.Size+stampSize {
		return nil, false
	}
	mac, data := sealed[:sha256.Size], sealed[sha256.Size:]
	return data[stampSize:], hmac.Equal(mac, s.mac(use, data)) && now.Unix() < int64(binary.BigEndian.Uint64(data))
}

const nonceLife = 2 * time.Minute

// nonces each serve one request. Anyone can ask for one, so a nonce takes memory only once a
// pod has used it.
type nonces struct {
	sealer *sealer

	mu   sync.Mutex
	used lapsing[string, struct{}]
}

func newNonces(s *sealer) *nonces { return &nonces{sealer: s} }

func (n *nonces) issue(now time.Time) string {
	return n.sealer.seal(forNonce, []byte(rand.Text()), now.Add(nonceLife))
}

// use spends the nonces of one request's proofs, which may share them.
func (n *nonces) use(texts []string, now time.Time) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, text := range slices.Compact(slices.Sorted(slices.Values(texts))) {
		id, ok := n.sealer.open(forNonce, text, now)
		if !ok {
			return refuse(vci.InvalidNonce, "the nonce is unknown or has expired; get a new one")
		}
		if _, used := n.used.get(string(id)); used {
			return refuse(vci.InvalidNonce, "the nonce was used before; get a new one")
		}
		n.used.set(string(id), struct{}{}, now.Add(nonceLife), now)
	}
	return nil
}
