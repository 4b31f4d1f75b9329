package keystore

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials/endpointcreds"
	"github.com/aws/aws-sdk-go-v2/service/kms"
	kmstypes "github.com/aws/aws-sdk-go-v2/service/kms/types"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/logging"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Limits of AWS KMS.
const (
	maxAlias      = 256
	maxRawMessage = 4096
)

var (
	awsPrefix = regexp.MustCompile(`^[\w/-]{0,64}$`)
	awsRegion = regexp.MustCompile(`^[a-z]+(-[a-z0-9]+)+$`)
	awsKeyARN = regexp.MustCompile(`^arn:[\w-]+:kms:[\w-]+:\d+:key/[\w-]+$`)
)

// An awsKMS names keys by alias. A version is the ARN of a key that the alias has pointed to.
type awsKMS struct {
	prefix, region string
	client         *kms.Client
}

func newAWSKMS(prefix string, settings json.RawMessage) (Store, error) {
	var s struct {
		Region   string `json:"region"`
		Endpoint string `json:"endpoint"`
	}
	if err := decode("awsKMS", settings, &s); err != nil {
		return nil, err
	}
	if !awsPrefix.MatchString(prefix) || strings.HasPrefix(prefix, "aws/") {
		return nil, errors.New("prefix: give up to 64 letters, digits, slashes, dashes and underscores, not starting with aws/")
	}
	if !awsRegion.MatchString(s.Region) {
		return nil, errors.New("awsKMS.region: give one such as eu-west-1")
	}
	if err := checkAddress("awsKMS.endpoint", s.Endpoint); s.Endpoint != "" && err != nil {
		return nil, err
	}
	// Credentials are fetched at the first call, and not here. The SDK does that with no
	// deadline, in one request that all later calls wait for, so the client must end it.
	client := awshttp.NewBuildableClient().WithTimeout(DefaultTimeout)
	chain, err := config.LoadDefaultConfig(context.Background(),
		config.WithRegion(s.Region), config.WithLogger(logging.Nop{}), config.WithHTTPClient(client),
		config.WithEndpointCredentialOptions(func(o *endpointcreds.Options) { o.HTTPClient = client }))
	if err != nil {
		return nil, fmt.Errorf("awsKMS: the AWS SDK cannot read its environment: %w", err)
	}
	return &awsKMS{prefix, s.Region, kms.NewFromConfig(chain, func(o *kms.Options) {
		o.Retryer = aws.NopRetryer{} // the watcher backs off, for every kind of store
		if s.Endpoint != "" {
			o.BaseEndpoint = &s.Endpoint
		}
	})}, nil
}

// KeyName writes dots, which an alias cannot have, as underscores, which an object's name
// cannot. No name has two dots in a row, so the double underscore marks one that was too long.
func (a *awsKMS) KeyName(owner types.NamespacedName) string {
	stem := "alias/" + a.prefix + owner.Namespace + "/"
	if len(stem)+len(owner.Name) > maxAlias {
		return fmt.Sprintf("%s__%x", stem, sha256.Sum256([]byte(owner.Name)))
	}
	return stem + strings.ReplaceAll(owner.Name, ".", "_")
}

func (a *awsKMS) CreateCommand(name string, alg sdjwt.Algorithm) string {
	specs := map[sdjwt.Algorithm]string{
		sdjwt.ES256: "ECC_NIST_P256", sdjwt.ES384: "ECC_NIST_P384", sdjwt.ES512: "ECC_NIST_P521",
		sdjwt.EdDSA: "ECC_NIST_EDWARDS25519", sdjwt.Ed25519: "ECC_NIST_EDWARDS25519",
	}
	return fmt.Sprintf(`aws kms create-alias --region %[1]s --alias-name %[2]s --target-key-id "$(aws kms create-key --region %[1]s `+
		`--key-usage SIGN_VERIFY --key-spec %[3]s --tags TagKey=sdjwt.dev/use,TagValue=signing-key --query KeyMetadata.KeyId --output text)"`,
		a.region, name, cmp.Or(specs[alg], "RSA_3072"))
}

func (a *awsKMS) PublicKey(ctx context.Context, name, version string) (Version, error) {
	if version != "" && !awsKeyARN.MatchString(version) {
		return Version{}, ErrReplaced
	}
	answer, err := a.client.GetPublicKey(ctx, &kms.GetPublicKeyInput{KeyId: new(cmp.Or(version, name))})
	if err != nil {
		return Version{}, awsError("kms:GetPublicKey", err)
	}
	if answer.KeyUsage != kmstypes.KeyUsageTypeSignVerify {
		return Version{}, errNotForSigning
	}
	if !awsKeyARN.MatchString(aws.ToString(answer.KeyId)) {
		return Version{}, errors.New("its answer does not give the key's ARN")
	}
	public, err := x509.ParsePKIXPublicKey(answer.PublicKey)
	if err != nil {
		return Version{}, errNoPublicKey
	}
	return Version{ID: *answer.KeyId, Public: public}, nil
}

var errNotForSigning = fmt.Errorf("%w: its usage must be SIGN_VERIFY", ErrUnfit)

func (a *awsKMS) Sign(ctx context.Context, _, version string, alg sdjwt.Algorithm, input []byte) ([]byte, error) {
	request := &kms.SignInput{KeyId: &version, Message: input, MessageType: kmstypes.MessageTypeDigest}
	schemes := map[sdjwt.Algorithm]string{"ES": "ECDSA_SHA_", "PS": "RSASSA_PSS_SHA_", "RS": "RSASSA_PKCS1_V1_5_SHA_"}
	if scheme, hashed := schemes[alg[:2]]; hashed {
		request.SigningAlgorithm = kmstypes.SigningAlgorithmSpec(scheme + string(alg[2:]))
	} else if len(input) > maxRawMessage {
		return nil, fmt.Errorf("%w: AWS KMS takes %d bytes for Ed25519, and this has %d; use ES256", ErrTooLong, maxRawMessage, len(input))
	} else {
		request.SigningAlgorithm, request.MessageType = kmstypes.SigningAlgorithmSpecEd25519Sha512, kmstypes.MessageTypeRaw
	}
	answer, err := a.client.Sign(ctx, request)
	if err != nil {
		return nil, awsError("kms:Sign", err)
	}
	return answer.Signature, nil
}

// awsError keeps only an error's code. The text can quote the request, with its session
// token, or what a source of credentials has printed.
func awsError(action string, err error) error {
	refusal, ok := errors.AsType[smithy.APIError](err)
	if strings.Contains(err.Error(), "get identity:") { // the SDK has no type for this
		hint := "check the controller's IAM role, or its AWS_ variables"
		if ok {
			return fmt.Errorf("the AWS SDK is refused credentials with %.64s; %s", refusal.ErrorCode(), hint)
		}
		return errors.New("the AWS SDK gets no credentials; " + hint)
	}
	if !ok {
		return cmp.Or(networkCause(err), fmt.Errorf("its answer to %s is not that of AWS KMS", action))
	}
	switch refusal.ErrorCode() {
	case "NotFoundException":
		return ErrMissing
	case "DisabledException":
		return ErrDisabled
	case "KMSInvalidStateException":
		return fmt.Errorf("%w, or waits for its deletion", ErrDisabled)
	case "UnsupportedOperationException", "InvalidKeyUsageException":
		return errNotForSigning
	}
	return fmt.Errorf("it answers %s with %.64s", action, refusal.ErrorCode())
}
