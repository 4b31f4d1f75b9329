// Package cli is the sdjwt command. It plays every role, so it may import them all.
//
// Start at [Run]; each subcommand has a file of its name. kubecli has those that need
// a cluster, manifest and userfile read what people hand in, salvage decodes broken
// tokens for inspect, and terminal prints. sidecarcli has proxy and guard, which are a
// program of their own too, and shell what that program shares with this one.
package cli

import (
	"context"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/injectcli"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/sidecarcli"
)

// An Env is the world of one run.
type Env = shell.Env

// A Failure is an error of a call that was right.
type Failure = shell.Failure

// Run runs the command with more subcommands beside its own, and returns the exit code.
func Run(ctx context.Context, env Env, more ...*cobra.Command) int {
	return env.Run(ctx, newRoot(&env, more))
}

func newRoot(env *Env, more []*cobra.Command) *cobra.Command {
	root := &cobra.Command{
		Use:   "sdjwt",
		Short: "Issue, present, verify and inspect SD-JWTs",
		Long: `Issue, present, verify and inspect SD-JWTs (RFC 9901).

No file, or -, means standard input. The exit code is 1 if a token is refused or
the work fails, and 2 if the call is wrong.`,
		Example: `  sdjwt keygen --out issuer.jwk
  sdjwt issue -f credential.yaml --key issuer.jwk --issuer https://issuer.example --out billing
  sdjwt present billing --disclose team --audience https://payments.example --nonce 1234 > presentation
  sdjwt verify presentation --jwks billing/issuer.jwks --audience https://payments.example --nonce 1234`,
	}
	if strings.HasPrefix(filepath.Base(env.Args[0]), "kubectl-") {
		root.Annotations = map[string]string{cobra.CommandDisplayNameAnnotation: "kubectl sdjwt"}
	}
	root.AddCommand(newKeygen(env), newIssue(env), newPresent(env), newVerify(env), newInspect(env), newDiscovery(env), newCheck(env))
	root.AddCommand(injectcli.Command(env))
	root.AddCommand(sidecarcli.Commands(env)...)
	root.AddCommand(more...)
	return root
}
