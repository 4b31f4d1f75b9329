package main

import (
	"io"
	"strings"
	"testing"
)

func TestVerifierFlagsAreCheckedFirst(t *testing.T) {
	for args, want := range map[string]string{
		"--leader-elect":             "at least one of the flags in the group [https-listen http-listen]",
		"--https-listen=127.0.0.1:0": "missing [tls-dir]",
		"--http-listen=127.0.0.1:0 --allow-private-addresses=10.0.0.1": "write it like 10.20.0.0/16",
		"--http-listen=127.0.0.1:0 --replay-capacity=0":                "1 at least",
	} {
		command := verifierCommand()
		command.SetArgs(strings.Fields(args + " --kubeconfig=absent"))
		command.SetOut(io.Discard)
		command.SetErr(io.Discard)
		if err := command.Execute(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", args, err, want)
		}
	}
}
