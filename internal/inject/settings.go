package inject

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"github.com/spf13/pflag"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/yaml"
)

// Settings are the same for every pod of an install.
type Settings struct {
	// Image has the program sdjwt-sidecar on its PATH.
	Image       string
	PullPolicy  string
	PullSecrets []string
	// Resources are those of each sidecar.
	Resources corev1.ResourceRequirements
	// IssuanceURL is where pods fetch their own credentials, or empty if they cannot.
	IssuanceURL string
}

// DefaultIssuanceURL is that of the chart, installed as the manual says.
const DefaultIssuanceURL = "https://sdjwt-operator-issuance.sdjwt-system.svc"

const defaultResources = "{requests: {cpu: 10m, memory: 32Mi}, limits: {memory: 256Mi}}"

// AddFlags gives s its defaults, and flags for all but the issuance URL.
func (s *Settings) AddFlags(flags *pflag.FlagSet, prefix string) {
	resources := &resourcesFlag{into: &s.Resources}
	_ = resources.Set(defaultResources) // a test reads them
	flags.StringVar(&s.Image, prefix+"image", "", "the operator's `IMAGE`, which the sidecars run")
	flags.StringVar(&s.PullPolicy, prefix+"pull-policy", "", "the sidecars' imagePullPolicy: Always, IfNotPresent or Never")
	flags.StringSliceVar(&s.PullSecrets, prefix+"pull-secrets", nil, "`NAMES` of Secrets in the pod's namespace to pull that image with")
	flags.Var(resources, prefix+"resources", "each sidecar's requests and limits")
}

// Validate says what is wrong with the settings.
func (s Settings) Validate() error {
	issuance, err := url.Parse(s.IssuanceURL)
	switch {
	case s.Image == "" || strings.ContainsFunc(s.Image, unicode.IsSpace):
		return errors.New("the sidecars need an image, like registry.example.com/sdjwt-operator:0.1.0")
	case !slices.Contains([]corev1.PullPolicy{"", corev1.PullAlways, corev1.PullIfNotPresent, corev1.PullNever}, corev1.PullPolicy(s.PullPolicy)):
		return fmt.Errorf("the pull policy %q is none of Always, IfNotPresent and Never", s.PullPolicy)
	case s.IssuanceURL != "" && (err != nil || issuance.Hostname() == "" || s.IssuanceURL != "https://"+issuance.Host):
		return errors.New("the issuance URL must be like https://issuance.example.com, with no path, query or user")
	}
	return nil
}

type resourcesFlag struct {
	into *corev1.ResourceRequirements
	text string
}

func (f *resourcesFlag) Type() string   { return "YAML" }
func (f *resourcesFlag) String() string { return f.text }

func (f *resourcesFlag) Set(text string) error {
	f.text, *f.into = text, corev1.ResourceRequirements{}
	return yaml.UnmarshalStrict([]byte(text), f.into)
}
