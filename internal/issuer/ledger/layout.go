package ledger

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"io"
	"time"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Version is the stored layout of a StatusList.
const Version = 1

const (
	// Validity is how long a signed list is good. Verifiers can go on without the
	// controller for that long, less ResignAfter.
	Validity = 24 * time.Hour
	// ResignAfter is the age at which a list is signed anew.
	ResignAfter = time.Hour
	// ttl is how long a verifier outside the cluster may keep a list.
	ttl = time.Minute
)

// storedRecords is the JSON in spec.records.
type storedRecords struct {
	LastExpiry int64          `json:"lastExpiry"`
	Tokens     []storedRecord `json:"tokens"`
}

type storedRecord struct {
	Namespace string    `json:"namespace"`
	Name      string    `json:"name"`
	UID       types.UID `json:"uid"`
	Entry
}

func (r storedRecord) owner() Owner {
	return Owner{types.NamespacedName{Namespace: r.Namespace, Name: r.Name}, r.UID}
}

func (r storedRecords) encode() ([]byte, error) {
	var out bytes.Buffer
	writer, _ := gzip.NewWriterLevel(&out, gzip.BestSpeed) // the level is valid
	if err := json.NewEncoder(writer).Encode(r); err != nil {
		return nil, err
	}
	err := writer.Close()
	return out.Bytes(), err
}

func decodeRecords(data []byte) (r storedRecords, _ error) {
	reader, err := gzip.NewReader(bytes.NewReader(data))
	if err != nil {
		return r, err
	}
	text, err := io.ReadAll(io.LimitReader(reader, statuslist.MaxSize))
	if err == nil {
		err = json.Unmarshal(text, &r)
	}
	return r, err
}

// A signature describes the stored spec.token.
type signature struct {
	token   string
	keyID   string
	at      time.Time
	current bool // it holds the stored statuses
}

func signatureOf(spec *v1alpha1.StatusListSpec) signature {
	s := signature{token: spec.Token}
	if jwt, err := jose.ParseJWT(spec.Token); err == nil {
		iat, _ := jwt.Payload["iat"].(json.Number)
		seconds, _ := iat.Int64() // zero makes it overdue
		members, _ := jwt.Payload["status_list"].(map[string]any)
		s.keyID, s.at, s.current = jwt.KeyID(), time.Unix(seconds, 0), members["lst"] == spec.Statuses
	}
	return s
}

func (s signature) due(signer *sdjwt.PrivateKey, now time.Time) bool {
	return signer != nil && (!s.current || s.keyID != signer.ID || !now.Before(s.at.Add(ResignAfter)))
}

// stored notes the object that the API server holds.
func (s *list) stored(object *v1alpha1.StatusList) {
	s.meta, s.signed = *object.ObjectMeta.DeepCopy(), signatureOf(&object.Spec)
	s.meta.ManagedFields = nil
}

// A draft is a copy of a list, to encode without holding the lock.
type draft struct {
	v1alpha1.StatusList
	records  storedRecords
	included []*record
	changes  uint64
}

func (s *list) draft() *draft {
	d := &draft{changes: s.changes, records: storedRecords{LastExpiry: s.lastExpiry}}
	d.ObjectMeta = *s.meta.DeepCopy()
	d.Spec = v1alpha1.StatusListSpec{
		Version: Version, IssuerKeyName: s.key.Name, IssuerKeyUID: s.keyUID, URI: s.uri,
		Token: s.signed.token, Statuses: s.statuses.Encode(), Closed: s.closed,
	}
	for _, r := range s.records {
		stored := storedRecord{r.owner.Namespace, r.owner.Name, r.owner.UID, r.Entry}
		stored.List = ""
		d.records.Tokens, d.included = append(d.records.Tokens, stored), append(d.included, r)
	}
	return d
}

// object returns what to store. Without a signer it keeps the old token.
func (d *draft) object(signer *sdjwt.PrivateKey, now time.Time) (_ *v1alpha1.StatusList, err error) {
	if d.Spec.Records, err = d.records.encode(); err != nil || signer == nil {
		return &d.StatusList, err
	}
	token := statuslist.Token{URI: d.Spec.URI, IssuedAt: now, ExpiresAt: now.Add(Validity), TTL: ttl}
	if token.List, err = statuslist.Decode(statuslist.Bits, d.Spec.Statuses); err == nil {
		d.Spec.Token, err = token.Sign(signer)
	}
	return &d.StatusList, err
}
