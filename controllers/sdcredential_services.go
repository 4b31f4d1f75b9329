package controllers

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/services"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
)

// A ServiceCA signs the certificates of policies' serviceNames.
type ServiceCA interface {
	// Bundle returns the authorities that callers are to trust.
	Bundle(context.Context) ([]byte, error)
	// Certify keeps a certificate for names among a Secret's entries, and returns when it ends.
	Certify(ctx context.Context, entries map[string][]byte, names []string) (time.Time, error)
	// OnChange takes the function to call when either would answer otherwise.
	OnChange(func(context.Context))
}

// serviceFiles are the entries of a credential's Secret that come from spec.services. No receipt
// covers them, so an edit signs nothing, and earlier releases take them for someone else's.
var serviceFiles = []string{mount.ServicesFile, mount.ServicesCAFile}

// servicesDigest stands for those entries in the cache. It is "" if there are none.
func servicesDigest(data map[string][]byte) string {
	entries := map[string][]byte{}
	for _, name := range serviceFiles {
		if value, ok := data[name]; ok {
			entries[name] = value
		}
	}
	if len(entries) == 0 {
		return ""
	}
	return string(receipt.DigestOf(entries))
}

// serviceEntries returns the entries that a credential's spec asks for.
func (o *operator) serviceEntries(ctx context.Context, credential *v1alpha1.SDCredential) (entries map[string][]byte, err error) {
	list := issuance.Services(&credential.Spec, o.ClusterDomain)
	if len(list) == 0 {
		return nil, nil
	}
	entries = map[string][]byte{}
	if entries[mount.ServicesFile], err = services.Marshal(list); err != nil {
		return nil, err
	}
	if o.ServiceCA != nil && slices.ContainsFunc(list, func(s services.Service) bool { return s.InCluster }) {
		if entries[mount.ServicesCAFile], err = o.ServiceCA.Bundle(ctx); err != nil {
			return nil, issuer.Faultf(v1alpha1.ReasonSourceMissing, "spec.services waits for the services' CA: %v", err)
		}
	}
	return entries, nil
}

// addServices puts the entries beside new tokens, which saves a write. What it leaves
// undone, [credentialReconciler.syncServices] does or reports.
func (o *operator) addServices(ctx context.Context, data map[string][]byte, credential *v1alpha1.SDCredential) {
	entries, _ := o.serviceEntries(ctx, credential)
	maps.Copy(data, entries)
}

// syncServices keeps the entries, also while no token can be issued, and adds what is wrong with
// the services to the report. That leaves Renewable alone, since the other services go on working.
func (r *credentialReconciler) syncServices(ctx context.Context, f *issuer.Facts, report *issuer.Report) error {
	if f.Presence != issuer.Present || f.Secret.Ownership == issuer.Missing || f.Secret.Ownership == issuer.Foreign {
		return nil
	}
	err := r.writeServices(ctx, f)
	if err != nil { // so that an edit which removed the services still counts as new
		report.Status.ObservedGeneration = f.Credential.Status.ObservedGeneration
	} else if f.Desired.Request != nil {
		if spec, ok := errors.AsType[*issuance.SpecError](f.Desired.Request.CheckServices(f.Credential.Spec.Services)); ok {
			err = issuer.Faultf(v1alpha1.ReasonInvalidSpec, "%v. Calls to that service fail, and the credential is issued all the same", spec)
		}
	}
	fault, err := triage(err)
	if report.NotReady == nil {
		report.NotReady = fault
	}
	return err
}

func (r *credentialReconciler) writeServices(ctx context.Context, f *issuer.Facts) error {
	// Only an edit removes them. The CRD of an earlier release drops the field with no edit.
	if c := f.Credential; len(c.Spec.Services) == 0 && c.Generation == c.Status.ObservedGeneration {
		return nil
	}
	wanted, err := r.serviceEntries(ctx, f.Credential)
	if err != nil {
		return err
	}
	stored, err := r.freshSecret(ctx, f.Credential)
	if err != nil || stored == nil || issuer.OwnershipOf(stored, f.Credential) != issuer.Owned || stored.Annotations[cachedServices] == servicesDigest(wanted) {
		return err
	}
	var patch struct {
		Metadata map[string]string `json:"metadata"`
		Data     map[string][]byte `json:"data"`
	}
	patch.Metadata, patch.Data = map[string]string{"resourceVersion": stored.ResourceVersion}, map[string][]byte{}
	for _, name := range serviceFiles {
		patch.Data[name] = wanted[name] // null removes an entry
	}
	body, err := json.Marshal(patch)
	if err != nil {
		return err
	}
	secret := new(corev1.Secret) // the answer fills it in
	secret.Namespace, secret.Name, secret.ResourceVersion = stored.Namespace, stored.Name, stored.ResourceVersion
	return r.wroteSecret(f, secret, r.client.Patch(ctx, secret, client.RawPatch(types.MergePatchType, body)))
}

// wakeCallers asks for a new look at each SDCredential that has services.
func (o *operator) wakeCallers(ctx context.Context) {
	o.wakeIf(ctx, func(c *v1alpha1.SDCredential) bool { return len(c.Spec.Services) > 0 })
}
