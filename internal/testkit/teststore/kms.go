package teststore

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/kms"
	"github.com/aws/aws-sdk-go-v2/service/kms/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// AWSSecret is the secret key and the session token of the tests. It opens nothing.
const AWSSecret = "not-a-real-aws-secret"

// Any test that links this package gets static credentials, so that the SDK never looks
// for the developer's own, and never asks a metadata address.
func init() {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			_ = os.Unsetenv(name) // it fails only for a name that cannot be set
		}
	}
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": AWSSecret, "AWS_SESSION_TOKEN": AWSSecret,
		"AWS_EC2_METADATA_DISABLED": "true", "AWS_CONFIG_FILE": os.DevNull, "AWS_SHARED_CREDENTIALS_FILE": os.DevNull,
	} {
		_ = os.Setenv(name, value) // likewise
	}
}

// A KMS is local-kms.
type KMS struct {
	process
	URL    string
	client *kms.Client
}

// StartKMS starts a local-kms for one test.
func StartKMS(t testing.TB) *KMS {
	program, address := programs.LocalKMS(t), testserver.FreeAddress(t)
	k := &KMS{URL: "http://" + address, process: process{t, testserver.Start(t, address, exec.Command(program, address, t.TempDir()))}}
	k.client = kms.New(kms.Options{Region: "eu-west-1", BaseEndpoint: &k.URL, Credentials: aws.AnonymousCredentials{}})
	return k
}

// Settings implements [Server].
func (k *KMS) Settings() string {
	return fmt.Sprintf("awsKMS: {region: eu-west-1, endpoint: %q}", k.URL)
}

func (k *KMS) newKey(alg sdjwt.Algorithm) *string {
	specs := map[sdjwt.Algorithm]types.KeySpec{sdjwt.ES256: types.KeySpecEccNistP256, sdjwt.ES384: types.KeySpecEccNistP384, sdjwt.ES512: types.KeySpecEccNistP521}
	key, err := k.client.CreateKey(k.t.Context(), &kms.CreateKeyInput{KeySpec: cmp.Or(specs[alg], types.KeySpecRsa2048), KeyUsage: types.KeyUsageTypeSignVerify})
	k.check(err)
	return key.KeyMetadata.KeyId
}

// Create implements [Server].
func (k *KMS) Create(name string, alg sdjwt.Algorithm) {
	_, err := k.client.CreateAlias(k.t.Context(), &kms.CreateAliasInput{AliasName: &name, TargetKeyId: k.newKey(alg)})
	k.check(err)
}

// Rotate implements [Server].
func (k *KMS) Rotate(name string) {
	_, err := k.client.UpdateAlias(k.t.Context(), &kms.UpdateAliasInput{AliasName: &name, TargetKeyId: k.newKey(sdjwt.ES256)})
	k.check(err)
}

// Delete implements [Server]. It removes only the alias, so the key could still sign.
func (k *KMS) Delete(name string) {
	_, err := k.client.DeleteAlias(k.t.Context(), &kms.DeleteAliasInput{AliasName: &name})
	k.check(err)
}

// Disable disables the key that an alias points to.
func (k *KMS) Disable(name string) (enable func()) {
	key, err := k.client.DescribeKey(k.t.Context(), &kms.DescribeKeyInput{KeyId: &name})
	k.check(err)
	_, err = k.client.DisableKey(k.t.Context(), &kms.DisableKeyInput{KeyId: key.KeyMetadata.KeyId})
	k.check(err)
	return func() {
		_, err := k.client.EnableKey(k.t.Context(), &kms.EnableKeyInput{KeyId: key.KeyMetadata.KeyId})
		k.check(err)
	}
}
