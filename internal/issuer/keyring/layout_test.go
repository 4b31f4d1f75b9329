package keyring_test

import (
	"bytes"
	"os"
	"testing"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
)

// The files hold keys that are for these tests alone. A new layout adds a file, and no
// file ever changes.
func openStored(t *testing.T, name string) *keyring.Ring {
	stored, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	ring, err := keyring.Decode(stored)
	if err != nil {
		t.Fatal(err)
	}
	if !bytes.Equal(encode(t, ring), stored) {
		t.Errorf("%s is stored again as other bytes", name)
	}
	return ring
}

func TestEachStoredLayoutOpensAndKeepsItsBytes(t *testing.T) {
	if ring := openStored(t, "layout-1.json"); ring.ForPods || ring.At(keyring.Active).Signer() == nil {
		t.Error("the first layout has lost its meaning")
	}
	ring := openStored(t, "layout-2.json")
	active, owner := ring.At(keyring.Active), types.NamespacedName{Namespace: "platform", Name: "corp"}
	if !ring.ForPods || ring.At(keyring.Next).Remote.Version != "2" || !keystore.Proves(active.Remote.Proof, active.Public, owner.String()) {
		t.Error("the second layout has lost its meaning")
	}
}
