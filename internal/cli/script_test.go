package cli_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

// TestMain puts the command on PATH, with a clock that stands at mounttest.Now, or
// later by the variable LATER.
func TestMain(m *testing.M) {
	main := func() {
		later, _ := time.ParseDuration(os.Getenv("LATER"))
		os.Exit(cli.Run(context.Background(), cli.Env{
			Args: os.Args, Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr, Getenv: os.Getenv,
			Now: func() time.Time { return mounttest.Now.Add(later) },
		}))
	}
	testscript.Main(m, map[string]func(){"sdjwt": main, "kubectl-sdjwt": main})
}

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: filepath.Join("testdata", "script"), RequireExplicitExec: true,
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits, "mode": mode},
		Setup: func(env *testscript.Env) error {
			env.Setenv("AUD", audience)
			return os.CopyFS(env.WorkDir, os.DirFS(filepath.Join("testdata", "common")))
		},
	})
}

// exits is "exits CODE PROGRAM ARG...". A failure must leave standard output empty.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || strconv.Itoa(exit.ExitCode()) != args[0] || ts.ReadFile("stdout") != "" {
		ts.Fatalf("%v, want exit code %s and no output", err, args[0])
	}
}

// mode is "mode OCTAL FILE...".
func mode(ts *testscript.TestScript, _ bool, args []string) {
	for _, name := range args[1:] {
		info, err := os.Stat(ts.MkAbs(name))
		ts.Check(err)
		if got := strconv.FormatUint(uint64(info.Mode().Perm()), 8); got != args[0] {
			ts.Fatalf("%s has the mode %s", name, got)
		}
	}
}

const audience = "https://payments.example"

type result struct {
	code           int
	stdout, stderr string
}

// run calls the command in this process, at mounttest.Now.
func run(t *testing.T, stdin string, args ...string) result {
	return runAt(t, mounttest.Now, stdin, args...)
}

func runAt(t *testing.T, now time.Time, stdin string, args ...string) result {
	var stdout, stderr bytes.Buffer
	code := cli.Run(t.Context(), cli.Env{
		Args: append([]string{"sdjwt"}, args...), Stdin: strings.NewReader(stdin), Stdout: &stdout, Stderr: &stderr,
		Getenv: os.Getenv, Now: func() time.Time { return now },
	})
	return result{code, stdout.String(), stderr.String()}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeTemp(t *testing.T, data []byte) string {
	name := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(name, data, 0o600))
	return name
}

var fencedBlock = regexp.MustCompile("(?ms)^```(sh|text)\n(.*?)^```$")

func TestTheManualsCommandsRun(t *testing.T) { runPage(t, "cli.md", 5) }

func TestTheManualsCheckRuns(t *testing.T) { runPage(t, "check.md", 1) }

func TestTheManualsPartnerWithACAIsTrusted(t *testing.T) {
	testserver.Program(t, "openssl")
	t.Setenv("LATER", (time.Since(mounttest.Now) + time.Hour).String()) // OpenSSL dates by the real clock
	runPage(t, "outside-issuers.md", 3)
}

// runPage runs the blocks of a page that need no cluster, in order. Each line of a text
// block must be in the output of the block before it.
func runPage(t *testing.T, name string, atLeast int) {
	page, err := os.ReadFile(filepath.Join("..", "..", "docs", name))
	must(t, err)
	dir, ran := t.TempDir(), 0
	var output []byte
	for _, block := range fencedBlock.FindAllStringSubmatch(string(page), -1) {
		switch language, text := block[1], block[2]; {
		case strings.Contains(text, "kubectl "):
			output = nil
		case language == "sh":
			shell := exec.CommandContext(t.Context(), "sh", "-ec", text)
			shell.Dir = dir
			if output, err = shell.CombinedOutput(); err != nil {
				t.Fatalf("%s%v\n%s", text, err, output)
			}
			ran++
		case output != nil:
			for line := range strings.Lines(text) {
				if start, _, _ := strings.Cut(line, "…"); !bytes.Contains(output, []byte(start)) {
					t.Errorf("%q is not in\n%s", start, output)
				}
			}
		}
	}
	if ran < atLeast {
		t.Errorf("only %d blocks ran", ran)
	}
}
