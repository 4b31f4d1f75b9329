package issuer

import (
	"crypto/sha256"
	"fmt"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
)

// Each value of the annotation sdjwt.dev/revoke-earlier names an epoch, and while it stands the
// tokens of every other epoch are revoked. A token's record has its epoch at the start of its
// content, which every release keeps. So no clock, restart or restore has a say in it.

// requestedEpoch is "" without the annotation.
func requestedEpoch(credential *v1alpha1.SDCredential) string {
	value := credential.Annotations[v1alpha1.AnnotationRevokeEarlier]
	if value == "" {
		return ""
	}
	return fmt.Sprintf("%.6x", sha256.Sum256([]byte(value)))
}

// Superseded reports whether an object's annotation revokes a token with this content.
func Superseded(credential *v1alpha1.SDCredential, content string) bool {
	epoch := requestedEpoch(credential)
	return epoch != "" && ledger.EpochOf(content) != epoch
}

// epoch is that of the next tokens. It outlasts the annotation, so that a sync tool which
// removes that and puts it back revokes nothing.
func (f *Facts) epoch() string {
	if epoch := requestedEpoch(f.Credential); epoch != "" {
		return epoch
	}
	if f.Secret.Receipt != nil {
		return f.Secret.Receipt.Epoch
	}
	for _, t := range f.Tokens { // those of other epochs are revoked
		if t.UID == f.Credential.UID && t.Status != statuslist.Revoked && ledger.EpochOf(t.Content) != "" {
			return ledger.EpochOf(t.Content)
		}
	}
	return ""
}

// nextContent is that of the next tokens: the Secret's, or else only their epoch.
func (f *Facts) nextContent() string {
	if content := f.Secret.content(); f.matchesSpec() && !f.podsTokensDead() && !f.podsTokensUnknown() && !Superseded(f.Credential, content) {
		return content
	}
	return ledger.InEpoch(f.epoch())
}
