// Command sdjwt issues, presents, verifies and inspects SD-JWTs. Under the name
// kubectl-sdjwt it is a kubectl plugin.
package main

import (
	"context"
	"os"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/kubecli"
)

func main() {
	env := cli.Env{Args: os.Args, Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr, Getenv: os.Getenv, Now: time.Now}
	os.Exit(cli.Run(context.Background(), env, kubecli.Commands(env.Now)...))
}
