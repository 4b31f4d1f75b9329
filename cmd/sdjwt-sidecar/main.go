// Command sdjwt-sidecar is sdjwt proxy and sdjwt guard, in a program that is small because it
// links no Kubernetes package.
package main

import (
	"context"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/sidecarcli"
)

func main() {
	env := &shell.Env{Args: os.Args, Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr, Getenv: os.Getenv, Now: time.Now}
	root := &cobra.Command{Use: "sdjwt-sidecar", Short: "Present a credential for a caller, or guard a service"}
	root.AddCommand(sidecarcli.Commands(env)...)
	os.Exit(env.Run(context.Background(), root))
}
