//go:build interop

package interop_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/localrun"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/podtest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

func TestTheirWalletFetchesAPodsCredential(t *testing.T) {
	t.Setenv("SDJWT_BIN", filepath.Dir(programs.Current(t, "sdjwt-operator")))
	ctx, stage := t.Context(), must(localrun.Start(t.TempDir()))
	defer stage.Close()
	must(stage.Run("controller", stage.IssuanceFlags()...))
	must(stage.Run("verifier", "--http-listen", stage.Address))

	name := metav1.ObjectMeta{Namespace: "default", Name: "billing"}
	key := &v1alpha1.IssuerKey{ObjectMeta: name, Spec: v1alpha1.IssuerKeySpec{Holders: v1alpha1.HoldersPods}}
	credential := &v1alpha1.SDCredential{ObjectMeta: name, Spec: v1alpha1.SDCredentialSpec{
		IssuerKeyRef: v1alpha1.IssuerKeyRef{Name: key.Name}, Type: vct, ServiceAccountName: "billing", BatchSize: 2,
		Holder: v1alpha1.Holder{Binding: v1alpha1.BindingPod}, PodClaims: []v1alpha1.PodClaim{v1alpha1.PodName},
	}}
	c, secret := stage.Client, new(corev1.Secret)
	if err := errors.Join(c.Create(ctx, key), c.Create(ctx, credential), podtest.CreateAccount(ctx, c, "default", "billing")); err != nil {
		t.Fatal(err)
	}
	testcluster.Eventually(t, func() error {
		response, err := http.Get("http://" + stage.Address)
		if err == nil {
			response.Body.Close()
		}
		return errors.Join(err, c.Get(ctx, client.ObjectKeyFromObject(credential), secret), c.Get(ctx, client.ObjectKeyFromObject(key), key))
	})
	token := must(podtest.Token(ctx, c, must(podtest.Create(ctx, c, "default", "billing-0", "billing")), stage.IssuanceURL()))
	folder := t.TempDir()
	if err := podtest.Project(folder, secret, token); err != nil {
		t.Fatal(err)
	}

	var output []byte
	testcluster.Eventually(t, func() (err error) { // the verifier serves a new status list a moment after it is stored
		var stderr bytes.Buffer
		wallet := exec.Command("node", "wallet.js")
		wallet.Env, wallet.Stderr = append(os.Environ(), "NODE_EXTRA_CA_CERTS="+filepath.Join(folder, "ca.crt")), &stderr
		wallet.Stdin = bytes.NewReader(must(json.Marshal(map[string]any{"issuer": string(secret.Data["issuer.url"]), "token": token, "issuerKey": key.Status.JWKS.Keys[0]})))
		if output, err = wallet.Output(); err != nil {
			err = fmt.Errorf("%w: %s", err, &stderr)
			t.Log(err)
		}
		return err
	})
	got := decode[struct {
		Version string
		Claims  []struct {
			Sub, Vct string
			Pod      struct{ Name string }
		}
	}](string(output))
	if got.Version != "V1" || len(got.Claims) != 2 {
		t.Fatalf("the wallet got %s", output)
	}
	for _, claims := range got.Claims {
		if claims.Sub != "system:serviceaccount:default:billing" || claims.Vct != vct || claims.Pod.Name != "billing-0" {
			t.Errorf("the claims are %+v", claims)
		}
	}
}
