package kubecli

import (
	"bufio"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/terminal"
)

func newRenew(now func() time.Time) *cobra.Command {
	return withCluster(&cobra.Command{
		Use:     "renew NAME",
		Short:   "Ask the operator to issue an SDCredential anew",
		Long:    "Ask the operator to issue an SDCredential anew. The old tokens stay good until they expire.",
		Example: "  kubectl sdjwt renew billing -n shop",
	}, []kind{credentials}, func(ctx context.Context, c *call) error { return c.renew(ctx, now()) })
}

func (c *call) renew(ctx context.Context, now time.Time) error {
	var credential v1alpha1.SDCredential
	if err := c.get(ctx, credentials, c.target, &credential); err != nil {
		return err
	}
	if state := credential.Spec.State; state != v1alpha1.StateActive {
		return fmt.Errorf("SDCredential %s is %s, so it is not renewed. %s", c.target, state, meanings[string(state)])
	}
	if err := c.request(ctx, &credential, v1alpha1.AnnotationRenew, now); err != nil {
		return err
	}
	c.say("Asked for SDCredential %s to be renewed. Its revision, now %d, goes up when that is done.", c.target, credential.Status.Revision)
	return nil
}

func newRotate(now func() time.Time) *cobra.Command {
	return withCluster(&cobra.Command{
		Use:   "rotate NAME",
		Short: "Ask the operator to replace an IssuerKey's key",
		Long: `Ask the operator to replace an IssuerKey's key. The new key is published first, and
signs after spec.rotation.publishAhead. What the old key signed stays good: to
withdraw a key that has leaked, list it in the annotation ` + v1alpha1.AnnotationRevokeKeys + ".",
		Example: "  kubectl sdjwt rotate corp -n platform",
	}, []kind{issuerKeys}, func(ctx context.Context, c *call) error { return c.rotate(ctx, now()) })
}

func (c *call) rotate(ctx context.Context, now time.Time) error {
	var key v1alpha1.IssuerKey
	if err := c.get(ctx, issuerKeys, c.target, &key); err != nil {
		return err
	}
	if key.Spec.Import != nil {
		return fmt.Errorf("IssuerKey %s imports its key; to rotate it, put a new key in the Secret %s", c.target, key.Spec.Import.SecretName)
	}
	// Only a lost key is replaced on request.
	if ready := meta.FindStatusCondition(key.Status.Conditions, v1alpha1.ConditionReady); key.Spec.KeyStore != "" && (ready == nil || ready.Reason != v1alpha1.ReasonKeyLost) {
		return fmt.Errorf("IssuerKey %s has its key in the key store %s; to rotate it, give %s a new version there, or move that alias",
			c.target, key.Spec.KeyStore, cmp.Or(key.Status.RemoteKey, "the key"))
	}
	if err := c.request(ctx, &key, v1alpha1.AnnotationRotate, now); err != nil {
		return err
	}
	c.say("Asked for IssuerKey %s to be rotated. Follow it with: kubectl sdjwt status issuerkey/%s -n %s", c.target, key.Name, key.Namespace)
	return nil
}

// request sets an annotation to a value that it never had, whatever the clock says.
func (c *call) request(ctx context.Context, object metav1.Object, annotation string, now time.Time) error {
	var p change
	p.Metadata.Annotations = map[string]string{annotation: now.UTC().Format(time.RFC3339) + "-" + rand.Text()[:8]}
	return c.patch(ctx, object, p)
}

func newRevoke(now func() time.Time) *cobra.Command {
	var yes, earlier bool
	c := withCluster(&cobra.Command{
		Use:   "revoke NAME",
		Short: "Revoke an SDCredential for good, or only its tokens so far",
		Long: `Revoke every unexpired token of an SDCredential, and issue no more. This is final:
the only way back is to delete the object and create it again. It asks first,
unless you give --yes. For a pause that can be lifted, set spec.state to Suspended.

With --earlier the credential is issued anew, and only the tokens from before are
revoked. That ends the token of a leaked Secret, or of a pod that is gone.`,
		Example: "  kubectl sdjwt revoke billing -n shop\n  kubectl sdjwt revoke billing -n shop --earlier --yes",
	}, []kind{credentials}, func(ctx context.Context, c *call) error { return c.revoke(ctx, earlier, yes, now()) })
	c.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask first")
	c.Flags().BoolVar(&earlier, "earlier", false, "issue it anew, and revoke only the tokens from before")
	return c
}

func (c *call) revoke(ctx context.Context, earlier, yes bool, now time.Time) error {
	var credential v1alpha1.SDCredential
	if err := c.get(ctx, credentials, c.target, &credential); err != nil {
		return err
	}
	c.warnIfUnlisted(ctx, &credential, now)
	if credential.Spec.State == v1alpha1.StateRevoked {
		c.say("SDCredential %s is already revoked.", c.target)
		return nil
	}
	if earlier {
		return c.revokeEarlier(ctx, &credential, yes, now)
	}
	if !yes && !c.confirm(fmt.Sprintf("Revoking SDCredential %s is final: its tokens are withdrawn for good, and it gets no more.\nRevoke it?", c.target)) {
		return errUnconfirmed
	}
	if err := c.patch(ctx, &credential, change{Spec: map[string]v1alpha1.State{"state": v1alpha1.StateRevoked}}); err != nil {
		return err
	}
	c.say("SDCredential %s is set to Revoked, which is final. Its status says Revoked once the operator has acted.", c.target)
	return nil
}

var errUnconfirmed = errors.New("nothing was revoked; answer yes, or add --yes")

func (c *call) revokeEarlier(ctx context.Context, credential *v1alpha1.SDCredential, yes bool, now time.Time) error {
	if credential.Spec.Holder.Binding == v1alpha1.BindingPod {
		fmt.Fprintln(c.errOut, `First delete a pod that was taken over, and wait until it is gone, or it fetches a new
token like the rest. The other pods fetch anew when they are refused, and their proxies
send the call again if they have kept its body. Open streams end.`)
		c.warnOfTerminating(ctx, credential, now)
	} else {
		fmt.Fprintln(c.errOut, `Whoever can still read the Secret gets the new token too. Calls are refused until the
kubelet has updated each pod's mount, which may take a minute or two. Open streams end.`)
	}
	if renewable := meta.FindStatusCondition(credential.Status.Conditions, v1alpha1.ConditionRenewable); renewable != nil && renewable.Status == metav1.ConditionFalse {
		fmt.Fprintf(c.errOut, "Warning: it cannot be issued now (%s), so it has no good token until that is fixed.\n", terminal.Escape(renewable.Reason))
	}
	if !yes && !c.confirm(fmt.Sprintf("Revoke every token that SDCredential %s has had so far?", c.target)) {
		return errUnconfirmed
	}
	if err := c.request(ctx, credential, v1alpha1.AnnotationRevokeEarlier, now); err != nil {
		return err
	}
	c.say("Asked for the earlier tokens of SDCredential %s to be revoked. Its revision, now %d, goes up when that is done.", c.target, credential.Status.Revision)
	return nil
}

// warnOfTerminating names the deleted pods that can still fetch, if the user may list pods.
func (c *call) warnOfTerminating(ctx context.Context, credential *v1alpha1.SDCredential, now time.Time) {
	var pods metav1.PartialObjectMetadataList
	body, err := c.client.Get().AbsPath("/api/v1/namespaces", credential.Namespace, "pods").
		Param("fieldSelector", "spec.serviceAccountName="+credential.Spec.ServiceAccountName).DoRaw(ctx)
	if err != nil || json.Unmarshal(body, &pods) != nil {
		return
	}
	for i := range pods.Items {
		if pod := &pods.Items[i]; pod.DeletionTimestamp != nil && pod.DeletionTimestamp.After(now) {
			fmt.Fprintf(c.errOut, "Warning: the pod %s is still terminating, and can fetch a new token until %s. If it was taken over, run this once it is gone.\n",
				pod.Name, terminal.When(pod.DeletionTimestamp.Time, now))
		}
	}
}

// warnIfUnlisted goes by the status. Where that says nothing yet, it looks at the key, if
// the user can read it.
func (c *call) warnIfUnlisted(ctx context.Context, credential *v1alpha1.SDCredential, now time.Time) {
	if note := unlistedNote(credential, now); note != "" {
		fmt.Fprintln(c.errOut, "Warning:", note)
		return
	}
	var key v1alpha1.IssuerKey
	name := credential.Spec.IssuerKeyRef.From(credential.Namespace)
	if c.get(ctx, issuerKeys, name, &key) == nil && !*cmp.Or(key.Spec.StatusList.Enabled, new(true)) {
		fmt.Fprintf(c.errOut, "Warning: IssuerKey %s keeps no status list, so a token has no status entry and passes until it expires.\n", name)
	}
}

func (c *call) confirm(question string) bool {
	fmt.Fprint(c.errOut, question, " [y/N] ")
	answer, err := bufio.NewReader(c.in).ReadString('\n')
	if err != nil {
		fmt.Fprintln(c.errOut)
	}
	answer = strings.ToLower(strings.TrimSpace(answer))
	return answer == "y" || answer == "yes"
}
