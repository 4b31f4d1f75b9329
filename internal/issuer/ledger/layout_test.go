package ledger

import (
	"bytes"
	"compress/gzip"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
)

func FuzzStoredRecordsStayInsideTheirList(f *testing.F) {
	f.Add([]byte(`{"lastExpiry":9,"tokens":[{"namespace":"a","name":"b","uid":"u","idx":[3,5],"exp":9},{"idx":[-1]},{"idx":[]},{"idx":[1,16]}]}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		var records bytes.Buffer
		writer := gzip.NewWriter(&records)
		_, _ = writer.Write(text)
		writer.Close()
		ignore := func(types.NamespacedName) {}
		l := New(Options{Now: func() time.Time { return time.Unix(1, 0) }, ListChanged: ignore, OwnerChanged: ignore,
			Key: func(types.NamespacedName) Key { return Key{Management: Managed} }})
		l.merge(&v1alpha1.StatusList{ObjectMeta: metav1.ObjectMeta{UID: "u"}, Spec: v1alpha1.StatusListSpec{Version: Version, Statuses: statuslist.New(16).Encode(), Records: records.Bytes()}})

		for owner := range l.byOwner {
			tokens := l.Tokens(owner)
			for _, token := range tokens {
				l.Deleted(Owner{owner, token.UID})
			}
			for _, token := range l.Tokens(owner) {
				if token.Status != statuslist.Revoked {
					t.Fatalf("%+v survived its deletion", token.Entry)
				}
			}
		}
		if l.forget(l.known(types.NamespacedName{})); len(l.byOwner)+len(l.counts) > 0 {
			t.Fatalf("left over: %v, %v", l.byOwner, l.counts)
		}
	})
}
