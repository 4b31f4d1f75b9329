package podendpoint

import (
	"net/http"

	"github.com/go-json-experiment/json"

	vci "github.com/sdjwt-operator/sdjwt-operator/internal/exchange/openid4vci"
)

// maxCredentialBody has room for a whole batch of proofs with RSA keys.
const maxCredentialBody = 256 << 10

// credential checks who asks before what is asked, and both before it uses anything up.
func (e *Endpoint) credential(r *http.Request) (*vci.CredentialResponse, error) {
	who, err := e.bearer(r)
	if err != nil {
		return nil, err
	}
	if err := e.limits.request(who.UID, e.Now()); err != nil {
		return nil, err
	}
	if nameOf(r).Namespace != who.Namespace {
		return nil, refuse(vci.InsufficientScope, "the pod is in the namespace %s, and the SDCredential is in another", who.Namespace)
	}
	credential, err := e.describe(r)
	if err != nil {
		return nil, err
	}
	if credential.Spec.ServiceAccountName != who.Account {
		return nil, refuse(vci.InsufficientScope, "the pod runs as the service account %s, and the SDCredential is for another", who.Account)
	}

	proofs, err := readProofs(r, int(credential.Spec.BatchSize))
	if err != nil {
		return nil, err
	}
	keys, nonces, err := checkProofs(proofs, e.identifier(credential), who.clientID(), e.Now())
	if err != nil {
		return nil, err
	}
	if err := e.nonces.use(nonces, e.Now()); err != nil {
		return nil, err
	}
	pod, err := e.attestor.pod(r.Context(), who, vci.InvalidToken)
	if err != nil {
		return nil, err
	}

	giveBack, err := e.limits.tokens(who.UID, credential, len(keys), e.NamespaceCap, e.Now())
	if err != nil {
		return nil, err
	}
	response, err := e.Issuer.Issue(r.Context(), credential, pod, keys)
	if err != nil {
		giveBack()
	}
	return response, err
}

// readProofs returns the proofs of a request that is in order otherwise.
func readProofs(r *http.Request, batchSize int) ([]string, error) {
	body, err := readBody(r, "application/json", maxCredentialBody, vci.InvalidCredential)
	if err != nil {
		return nil, err
	}
	var request vci.CredentialRequest
	err = json.Unmarshal(body, &request) // it refuses a repeated member
	switch proofs := request.Proofs[vci.ProofType]; {
	case err != nil:
		return nil, refuse(vci.InvalidCredential, "the body is not a credential request in JSON")
	case (request.ConfigurationID == "") == (request.Identifier == ""):
		return nil, refuse(vci.InvalidCredential, "give credential_configuration_id, and no credential_identifier")
	case request.Identifier != "":
		return nil, refuse(vci.UnknownIdentifier, "this issuer gives out no identifiers; use credential_configuration_id")
	case request.ConfigurationID != configurationID:
		return nil, refuse(vci.UnknownConfiguration, "this issuer's one configuration is %s", configurationID)
	case request.Encryption != nil:
		return nil, refuse(vci.InvalidEncryption, "this issuer does not encrypt its responses")
	case len(proofs) == 0 || len(request.Proofs) > 1:
		return nil, refuse(vci.InvalidProof, "give proofs.jwt, and no other type of proof")
	case len(proofs) > batchSize:
		return nil, refuse(vci.InvalidCredential, "there are %d proofs, and the SDCredential's batchSize is %d", len(proofs), batchSize)
	default:
		return proofs, nil
	}
}
