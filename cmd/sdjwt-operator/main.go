// Command sdjwt-operator runs the controller or the verifier.
package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"
	_ "golang.org/x/crypto/x509roots/fallback" // for machines without CA roots
	"sigs.k8s.io/controller-runtime/pkg/manager/signals"

	"github.com/sdjwt-operator/sdjwt-operator/internal/version"
)

func main() {
	root := &cobra.Command{
		Use:           "sdjwt-operator",
		Short:         "Issue and verify SD-JWT credentials in Kubernetes",
		Version:       version.String(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.AddCommand(controllerCommand(), verifierCommand())
	if err := root.ExecuteContext(signals.SetupSignalHandler()); err != nil {
		fmt.Fprintln(os.Stderr, "sdjwt-operator:", err)
		os.Exit(1)
	}
}
