package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/check"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
)

type checker struct {
	*Env
	requests                         []string
	namespace, output, clusterDomain string
}

func newCheck(env *Env) *cobra.Command {
	k := &checker{Env: env, output: "table"}
	c := &cobra.Command{
		Use:   "check [FILE|DIR|-]...",
		Short: "Tell from manifests alone who may call what",
		Long: `Issue each SDCredential with a throwaway key, present it to each of its services, and
ask the PresentationPolicy that has that service's audience. No cluster is needed.

A folder stands for its .yaml, .yml and .json files, at any depth. The exit code is 1
if a call would fail or an object has a problem, and 2 if the input cannot be used.`,
		Example: `  sdjwt check deploy/
  helm template shop ./chart | sdjwt check - platform/keys.yaml --namespace shop --request 'POST /refunds'
  kubectl get issuerkeys,sdcredentials,presentationpolicies,namespaces -A -o yaml | sdjwt check -o mermaid`,
		PreRunE: shell.Needs(),
		RunE:    func(c *cobra.Command, args []string) error { return k.run(c.Context(), args) },
	}
	f := c.Flags()
	f.StringArrayVar(&k.requests, "request", nil, "a `REQUEST` to try on each service, such as 'POST /refunds'; may be repeated")
	f.StringVarP(&k.namespace, "namespace", "n", "default", "`NAMESPACE` of the objects that name none")
	f.StringVar(&k.clusterDomain, "cluster-domain", issuance.DefaultClusterDomain, "the cluster's DNS `DOMAIN`")
	shell.ChoiceFlag(c, &k.output, "output", "o", []string{"table", "json", "mermaid"}, "how to print the result")
	return c
}

func (k *checker) run(ctx context.Context, names []string) error {
	options := check.Options{ClusterDomain: k.clusterDomain, Now: k.Now()}
	for _, text := range k.requests {
		words := strings.Fields(text)
		if len(words) != 2 || !strings.HasPrefix(words[1], "/") {
			return fmt.Errorf("--request %q is not a method and a path; write it like 'POST /refunds'", text)
		}
		options.Requests = append(options.Requests, policy.Call{Method: words[0], Target: words[1]})
	}
	manifests, err := k.read(ctx, names)
	if err != nil {
		return err
	}
	report, err := check.Run(ctx, manifests, options)
	if err != nil {
		return shell.Failure{Err: err}
	}
	if err := k.print(report); err != nil {
		return err
	}
	if failures := report.Failures(); failures+len(report.Problems) > 0 {
		return shell.Failure{Err: fmt.Errorf("calls that would fail: %d of %d; problems: %d", failures, len(report.Calls), len(report.Problems))}
	}
	return nil
}

func (k *checker) print(report *check.Report) error {
	switch k.output {
	case "json":
		return k.PrintJSON(report)
	case "mermaid":
		for _, problem := range report.Problems {
			k.Say("%v", problem)
		}
		return k.Print(report.Mermaid())
	}
	return k.Print(report.Table())
}

// read says each fault of the input, so that one run shows them all.
func (k *checker) read(ctx context.Context, names []string) (*check.Manifests, error) {
	files, err := manifestFiles(names)
	if err != nil {
		return nil, err
	}
	manifests := new(check.Manifests)
	var faults []error
	for _, file := range files {
		data, err := k.Read(file)
		if err != nil {
			return nil, err
		}
		faults = append(faults, manifests.Add(ctx, file, data, k.namespace)...)
	}
	if len(faults) > 0 {
		for _, fault := range faults[:len(faults)-1] {
			k.Say("%v", fault)
		}
		return nil, faults[len(faults)-1]
	}
	if manifests.Empty() { // or a failed helm template before a pipe would pass
		return nil, errors.New("the input holds no IssuerKey, SDCredential, PresentationPolicy or pod with one of their labels")
	}
	return manifests, nil
}

// manifestFiles puts the files of each folder in its place. It leaves out what is hidden there, such as .git.
func manifestFiles(names []string) (files []string, _ error) {
	if len(names) == 0 {
		return []string{shell.StdinName}, nil
	}
	for _, name := range names {
		if !isDir(name) {
			files = append(files, name)
			continue
		}
		err := fs.WalkDir(os.DirFS(name), ".", func(path string, entry fs.DirEntry, err error) error {
			switch hidden := path != "." && strings.HasPrefix(filepath.Base(path), "."); {
			case err != nil:
				return fmt.Errorf("%s: %w", name, err)
			case hidden && entry.IsDir():
				return fs.SkipDir
			case !hidden && !entry.IsDir() && slices.Contains([]string{".yaml", ".yml", ".json"}, strings.ToLower(filepath.Ext(path))):
				files = append(files, filepath.Join(name, path))
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return files, nil
}
