package ledger

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"io"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
)

// Version is the layout of a StatusList's spec, which verifiers read.
const Version = 1

// recordsVersion is the layout of spec.records, which only controllers read. In the
// first, which names no version, an open list lacks the records that only receipts
// have. The second adds members, so a reader of the first can read it too.
const recordsVersion = 2

// storedRecords is the JSON in spec.records.
type storedRecords struct {
	Version    int            `json:"version,omitempty"`
	LastExpiry int64          `json:"lastExpiry"`
	OwnUID     types.UID      `json:"listUID,omitempty"`
	RestoredAt int64          `json:"restoredAt,omitempty"`
	Tokens     []storedRecord `json:"tokens"`
}

type storedRecord struct {
	Namespace string    `json:"namespace"`
	Name      string    `json:"name"`
	UID       types.UID `json:"uid"`
	Hold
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

// A draft is a copy of a list, to encode and sign without holding the lock.
type draft struct {
	v1alpha1.StatusList
	records storedRecords
	changes uint64
	sealed  *statuslist.List // the statuses, if this write seals the list
}

func (s *list) draft() *draft {
	d := &draft{changes: s.changes, records: storedRecords{
		LastExpiry: s.lastExpiry, OwnUID: s.ownUID, RestoredAt: s.restoredAt, Tokens: make([]storedRecord, 0, len(s.records)),
	}}
	if !s.partial {
		d.records.Version = recordsVersion
	}
	d.ObjectMeta = *s.meta.DeepCopy()
	d.Namespace, d.Name = s.name.Namespace, s.name.Name
	d.Spec = v1alpha1.StatusListSpec{
		Version: Version, IssuerKeyName: s.key.Name, IssuerKeyUID: s.keyUID, URI: s.uri,
		Token: s.token, Statuses: s.statuses.Encode(), Closed: s.closed,
	}
	if s.sealing {
		d.sealed = s.sealed()
		d.Spec.Statuses = d.sealed.Encode()
	}
	for _, r := range s.records {
		stored := storedRecord{r.owner.Namespace, r.owner.Name, r.owner.UID, r.Hold, r.Entry}
		stored.List = ""
		d.records.Tokens = append(d.records.Tokens, stored)
	}
	return d
}
