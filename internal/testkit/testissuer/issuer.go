// Package testissuer stands in for the controller and the holder in tests of the
// verifier.
package testissuer

import (
	"encoding/json"
	"sync/atomic"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// What credentials and presentations say unless a test changes it.
const (
	Type     = "https://example.com/workload"
	Audience = "https://payments.example"
	Subject  = "system:serviceaccount:shop:billing"
)

// A Clock stands still until it is moved.
type Clock struct{ nanoseconds atomic.Int64 }

// NewClock returns a clock at the start of the present second.
func NewClock() *Clock {
	c := &Clock{}
	c.nanoseconds.Store(time.Now().Truncate(time.Second).UnixNano())
	return c
}

// Now returns the clock's time.
func (c *Clock) Now() time.Time { return time.Unix(0, c.nanoseconds.Load()) }

// Advance moves the clock.
func (c *Clock) Advance(d time.Duration) { c.nanoseconds.Add(int64(d)) }

// An Issuer has keys and one status list. A test may change its fields.
type Issuer struct {
	Namespace, Name string
	ISS, ListURI    string
	Format          sdjwt.Format
	// Keys are all published, and the last one signs.
	Keys     []*sdjwt.PrivateKey
	Statuses *statuslist.List

	t      testing.TB
	now    func() time.Time
	issued int
}

// New returns an issuer of SD-JWT VCs with one key.
func New(t testing.TB, namespace, name string, now func() time.Time) *Issuer {
	return &Issuer{
		Namespace: namespace, Name: name, Format: sdjwt.FormatVC, Keys: []*sdjwt.PrivateKey{NewKey(t)}, Statuses: statuslist.New(1 << 14),
		ISS: "https://sdjwt.example/" + namespace + "/" + name, ListURI: "https://sdjwt.example/v1/status/" + namespace + "/" + name + "-0",
		t: t, now: now,
	}
}

// NewKey returns an ES256 key.
func NewKey(t testing.TB) *sdjwt.PrivateKey {
	key, err := sdjwt.GenerateKey(sdjwt.ES256)
	check(t, err)
	return key
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Signer returns the key that signs.
func (i *Issuer) Signer() *sdjwt.PrivateKey { return i.Keys[len(i.Keys)-1] }

// JWKS returns the public keys.
func (i *Issuer) JWKS() *v1alpha1.JWKS {
	jwks := &v1alpha1.JWKS{}
	for _, key := range i.Keys {
		text, err := json.Marshal(key.Public())
		check(i.t, err)
		jwks.Keys = append(jwks.Keys, v1alpha1.JWK{Raw: text})
	}
	return jwks
}

// Object returns the issuer as an IssuerKey.
func (i *Issuer) Object() *v1alpha1.IssuerKey {
	return &v1alpha1.IssuerKey{
		ObjectMeta: metav1.ObjectMeta{Namespace: i.Namespace, Name: i.Name},
		Spec:       v1alpha1.IssuerKeySpec{Format: v1alpha1.Format(i.Format)},
		Status:     v1alpha1.IssuerKeyStatus{Issuer: i.ISS, JWKS: i.JWKS()},
	}
}

// List returns the statuses, signed for a day with a ttl of a minute.
func (i *Issuer) List() *v1alpha1.StatusList {
	list := statuslist.Token{List: i.Statuses, URI: i.ListURI, IssuedAt: i.now(), ExpiresAt: i.now().Add(24 * time.Hour), TTL: time.Minute}
	token, err := list.Sign(i.Signer())
	check(i.t, err)
	return &v1alpha1.StatusList{
		ObjectMeta: metav1.ObjectMeta{Namespace: i.Namespace, Name: i.Name + "-0"},
		Spec:       v1alpha1.StatusListSpec{Version: 1, IssuerKeyName: i.Name, URI: i.ListURI, Token: token, Statuses: i.Statuses.Encode()},
	}
}

// PublishKeys writes the IssuerKey to a cluster.
func (i *Issuer) PublishKeys(c client.Client) {
	key := i.Object()
	_, err := controllerutil.CreateOrUpdate(i.t.Context(), c, key, func() error { return nil })
	check(i.t, err)
	key.Status = i.Object().Status
	check(i.t, c.Status().Update(i.t.Context(), key))
}

// PublishList writes the StatusList to a cluster.
func (i *Issuer) PublishList(c client.Client) {
	list := i.List()
	spec := list.Spec
	_, err := controllerutil.CreateOrUpdate(i.t.Context(), c, list, func() error { list.Spec = spec; return nil })
	check(i.t, err)
}

// Policy returns a policy with the defaults that trusts the issuer.
func (i *Issuer) Policy(name string) *v1alpha1.PresentationPolicy {
	return &v1alpha1.PresentationPolicy{
		ObjectMeta: metav1.ObjectMeta{Namespace: i.Namespace, Name: name},
		Spec: v1alpha1.PresentationPolicySpec{
			Issuers: []v1alpha1.TrustedIssuer{{IssuerKeyRef: &v1alpha1.IssuerKeyRef{Name: i.Name}}}, Audience: Audience,
		},
	}
}
