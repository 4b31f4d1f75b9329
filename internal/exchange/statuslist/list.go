// Package statuslist reads and writes Token Status Lists
// (draft-ietf-oauth-status-list).
package statuslist

import (
	"bytes"
	"compress/zlib"
	"io"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// MaxSize is the most bytes that a list may inflate to.
const MaxSize = 16 << 20

// A Status is the value of one entry.
type Status byte

// The statuses that have a meaning here. Any other is unknown.
const (
	Valid     Status = 0
	Revoked   Status = 1
	Suspended Status = 2
)

// Bits is the width of an entry in the lists that the operator makes.
const Bits = 2

// A List is a packed array of statuses.
type List struct {
	bits int
	data []byte
}

// New returns a list of at least this many valid entries.
func New(entries int) *List { return &List{Bits, make([]byte, (entries*Bits+7)/8)} }

// Decode reads the members bits and lst. It refuses with StatusUnknown.
func Decode(bits int, lst string) (*List, error) {
	if bits != 1 && bits != 2 && bits != 4 && bits != 8 {
		return nil, sdjwt.StatusUnknown.Errorf("the status list's bits is not 1, 2, 4 or 8")
	}
	compressed, err := jose.Decode(lst)
	if err != nil {
		return nil, errNotZlib
	}
	// A first pass finds the size, so that a list past the limit takes no memory.
	size, err := inflate(io.Discard, compressed)
	if size > MaxSize {
		return nil, sdjwt.StatusUnknown.Errorf("the status list inflates past the limit of 16 MiB")
	}
	data := bytes.NewBuffer(make([]byte, 0, size+bytes.MinRead)) // which it wants spare
	if err == nil {
		_, err = inflate(data, compressed)
	}
	if err != nil {
		return nil, errNotZlib
	}
	return &List{bits, data.Bytes()}, nil
}

var errNotZlib = sdjwt.StatusUnknown.Errorf("the status list's lst is not zlib in base64url")

func inflate(to io.Writer, compressed []byte) (int64, error) {
	reader, err := zlib.NewReader(bytes.NewReader(compressed))
	if err != nil {
		return 0, err
	}
	return io.Copy(to, io.LimitReader(reader, MaxSize+1))
}

// Encode returns the member lst.
func (l *List) Encode() string {
	var out bytes.Buffer
	writer, _ := zlib.NewWriterLevel(&out, zlib.BestCompression) // the level is valid
	_, _ = writer.Write(l.data)                                  // a buffer takes all
	_ = writer.Close()
	return jose.Encode(out.Bytes())
}

// Len returns the number of entries.
func (l *List) Len() int { return len(l.data) * 8 / l.bits }

// Size returns the bytes that the list takes in memory.
func (l *List) Size() int { return len(l.data) }

// Get returns an entry, which must be in range.
func (l *List) Get(index int) Status {
	bit := index * l.bits
	return Status(l.data[bit/8] >> (bit % 8) & l.mask())
}

// Set changes an entry, which must be in range.
func (l *List) Set(index int, status Status) {
	bit := index * l.bits
	l.data[bit/8] = l.data[bit/8]&^(l.mask()<<(bit%8)) | byte(status)&l.mask()<<(bit%8)
}

func (l *List) mask() byte { return 0xff >> (8 - l.bits) }

// Check returns nil for a valid entry, and a refusal for any other.
func (l *List) Check(index int) error {
	if index < 0 || index >= l.Len() {
		return sdjwt.StatusUnknown.Errorf("the credential's index is outside its status list")
	}
	switch l.Get(index) {
	case Valid:
		return nil
	case Revoked:
		return sdjwt.Revoked.Errorf("the issuer has revoked the credential")
	case Suspended:
		return sdjwt.Suspended.Errorf("the issuer has suspended the credential")
	default:
		return sdjwt.StatusUnknown.Errorf("the credential's status has a value of no known meaning")
	}
}
