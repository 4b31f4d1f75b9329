// Package kubecli has the subcommands of sdjwt that talk to a cluster.
package kubecli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/cli-runtime/pkg/genericclioptions"
	"k8s.io/client-go/rest"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/terminal"
)

// Commands returns status, renew, revoke and rotate.
func Commands(now func() time.Time) []*cobra.Command {
	return []*cobra.Command{newStatus(now), newRenew(now), newRevoke(now), newRotate(now)}
}

// A kind is one of those that users write.
type kind struct {
	name     string
	resource string
	short    string
}

var (
	credentials = kind{"SDCredential", "sdcredentials", "sdc"}
	issuerKeys  = kind{"IssuerKey", "issuerkeys", ""}
	policies    = kind{"PresentationPolicy", "presentationpolicies", ""}
)

func (k kind) singular() string { return strings.ToLower(k.name) }

func (k kind) answersTo(word string) bool {
	word = strings.TrimSuffix(strings.ToLower(word), "."+v1alpha1.GroupVersion.Group)
	return word != "" && slices.Contains([]string{k.singular(), k.resource, k.short}, word)
}

// parseTarget reads NAME, KIND/NAME or KIND NAME, and returns the kinds that it may mean.
func parseTarget(args []string, allowed []kind) (kinds []kind, name string, err error) {
	kinds, name = allowed, strings.Join(args, "/")
	if word, rest, ok := strings.Cut(name, "/"); ok {
		i := slices.IndexFunc(allowed, func(k kind) bool { return k.answersTo(word) })
		if i < 0 {
			return nil, "", fmt.Errorf("%q is not a kind for this command; use %s, and -n for a namespace", word, spell(allowed, rest))
		}
		kinds, name = allowed[i:i+1], rest
	}
	if name == "" || len(rest.IsValidPathSegmentName(name)) > 0 {
		return nil, "", errors.New("name one object, as NAME or KIND/NAME")
	}
	return kinds, name, nil
}

func spell(kinds []kind, name string) string {
	var names []string
	for _, k := range kinds {
		names = append(names, k.singular()+"/"+name)
	}
	return strings.Join(names, " or ")
}

// A call is one run of a subcommand.
type call struct {
	client *rest.RESTClient
	kinds  []kind
	target types.NamespacedName
	in     io.Reader
	out    io.Writer
	errOut io.Writer
}

// withCluster gives c kubectl's flags, and makes it run on the object that it names.
func withCluster(c *cobra.Command, kinds []kind, run func(context.Context, *call) error) *cobra.Command {
	flags := genericclioptions.NewConfigFlags(true)
	flags.CacheDir = nil // nothing is discovered, so nothing is cached
	flags.AddFlags(c.Flags())
	c.ValidArgsFunction = cobra.NoFileCompletions
	c.RunE = func(c *cobra.Command, args []string) (err error) {
		call := &call{in: c.InOrStdin(), out: c.OutOrStdout(), errOut: c.ErrOrStderr()}
		if call.kinds, call.target.Name, err = parseTarget(args, kinds); err != nil {
			return err
		}
		if err = call.connect(flags); err == nil {
			err = run(c.Context(), call)
		}
		if err != nil {
			return cli.Failure{Err: err}
		}
		return nil
	}
	return c
}

func (c *call) connect(flags *genericclioptions.ConfigFlags) error {
	config, err := flags.ToRESTConfig()
	if err != nil {
		return err
	}
	if c.target.Namespace, _, err = flags.ToRawKubeConfigLoader().Namespace(); err != nil {
		return err
	}
	scheme := runtime.NewScheme()
	if err := v1alpha1.AddToScheme(scheme); err != nil {
		return err
	}
	config.APIPath, config.GroupVersion = "/apis", &v1alpha1.GroupVersion
	config.NegotiatedSerializer = serializer.NewCodecFactory(scheme).WithoutConversion()
	c.client, err = rest.RESTClientFor(config)
	return err
}

func (c *call) get(ctx context.Context, k kind, name types.NamespacedName, into runtime.Object) error {
	err := c.client.Get().Namespace(name.Namespace).Resource(k.resource).Name(name.Name).Do(ctx).Into(into)
	switch {
	case apierrors.IsNotFound(err) && apierrors.IsUnexpectedServerError(err):
		return fmt.Errorf("this cluster has no kind %s; install sdjwt-operator, or choose another --context", k.name)
	case apierrors.IsNotFound(err):
		return fmt.Errorf("%w in the namespace %s", err, name.Namespace)
	}
	return err
}

// A change is a merge patch. Its UID keeps it from an object that has taken the
// name since it was read.
type change struct {
	Metadata struct {
		UID         types.UID         `json:"uid"`
		Annotations map[string]string `json:"annotations,omitempty"`
	} `json:"metadata"`
	Spec map[string]v1alpha1.State `json:"spec,omitempty"`
}

func (c *call) patch(ctx context.Context, object metav1.Object, p change) error {
	p.Metadata.UID = object.GetUID()
	body, err := json.Marshal(p)
	if err != nil {
		return err
	}
	return c.client.Patch(types.MergePatchType).Namespace(c.target.Namespace).Resource(c.kinds[0].resource).
		Name(c.target.Name).Param("fieldManager", "kubectl-sdjwt").Body(body).Do(ctx).Error()
}

// say writes a line. Whoever can write an object chooses some of its text.
func (c *call) say(format string, args ...any) {
	fmt.Fprintln(c.out, terminal.Escape(fmt.Sprintf(format, args...)))
}
