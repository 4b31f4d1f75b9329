package kubecli

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

func newStatus(now func() time.Time) *cobra.Command {
	return withCluster(&cobra.Command{
		Use:   "status [KIND/]NAME",
		Short: "Say whether an object is ready, and if not, why",
		Long: `Say whether an SDCredential, an IssuerKey or a PresentationPolicy is ready, and if
not, why and what to do. The IssuerKeys that it names are shown too. A bare NAME
means each object of that name. No Secret is read.`,
		Example: "  kubectl sdjwt status billing -n shop\n  kubectl sdjwt status issuerkey/corp -n platform",
	}, []kind{credentials, issuerKeys, policies}, func(ctx context.Context, c *call) error { return c.status(ctx, now()) })
}

// status passes over a kind that the user may not read, as long as another has the name.
func (c *call) status(ctx context.Context, now time.Time) error {
	var reports []*report
	var denied error
	for _, k := range c.kinds {
		switch r, err := c.describe(ctx, k, c.target, now); {
		case err == nil:
			reports = append(reports, r)
		case apierrors.IsForbidden(err):
			denied = cmp.Or(denied, err)
		case !apierrors.IsNotFound(err):
			return err
		}
	}
	if len(reports) == 0 {
		return cmp.Or(denied, fmt.Errorf("the namespace %s has no %s", c.target.Namespace, spell(c.kinds, c.target.Name)))
	}
	reports = append(reports, c.describeKeys(ctx, reports, now)...)
	for i, r := range reports {
		if i > 0 {
			c.say("")
		}
		c.say("%s", r.headline)
		for _, line := range r.lines {
			c.say("  %s", line)
		}
	}
	return nil
}

func (c *call) describe(ctx context.Context, k kind, name types.NamespacedName, now time.Time) (*report, error) {
	r := &report{kind: k, name: name, now: now}
	switch k {
	case credentials:
		return r, fill(ctx, c, r, new(v1alpha1.SDCredential), r.credential)
	case issuerKeys:
		return r, fill(ctx, c, r, new(v1alpha1.IssuerKey), r.issuerKey)
	}
	return r, fill(ctx, c, r, new(v1alpha1.PresentationPolicy), r.policy)
}

func fill[T runtime.Object](ctx context.Context, c *call, r *report, object T, describe func(T)) error {
	err := c.get(ctx, r.kind, r.name, object)
	if err == nil {
		describe(object)
	}
	return err
}

// describeKeys reports each IssuerKey that the reports name and do not cover.
func (c *call) describeKeys(ctx context.Context, reports []*report, now time.Time) (keys []*report) {
	seen := map[types.NamespacedName]bool{}
	var names []types.NamespacedName
	for _, r := range reports {
		seen[r.name] = seen[r.name] || r.kind == issuerKeys
		names = append(names, r.keys...)
	}
	for _, name := range names {
		if seen[name] {
			continue
		}
		seen[name] = true
		r, err := c.describe(ctx, issuerKeys, name, now)
		switch {
		case apierrors.IsNotFound(err):
			r.verdict("does not exist")
			r.add("Create it, or correct issuerKeyRef.")
		case apierrors.IsForbidden(err):
			r.verdict("is not yours to read")
			r.add("Its owner can run: kubectl sdjwt status issuerkey/%s -n %s", name.Name, name.Namespace)
		case err != nil:
			r.verdict("could not be read")
			r.add("%v", err)
		}
		keys = append(keys, r)
	}
	return keys
}
