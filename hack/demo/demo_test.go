package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

const asDemo = "SDJWT_TEST_AS_DEMO"

// The test program plays the demo, and so its host too.
func TestMain(m *testing.M) {
	if os.Getenv(asDemo) != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A run is the demo in a process group and a temporary folder of its own, as in a terminal.
type run struct {
	*testing.T
	demo        *exec.Cmd
	tmp, output string
}

func start(t *testing.T, env ...string) *run {
	if runtime.GOOS != "linux" {
		t.Skip("skipped: the test finds processes in /proc")
	}
	t.Parallel()
	programs.Current(t, "sdjwt-operator")
	bin := filepath.Dir(programs.Current(t, "sdjwt"))
	self, err := os.Executable()
	must(t, err)
	r := &run{T: t, demo: exec.Command(self), tmp: t.TempDir(), output: filepath.Join(t.TempDir(), "output")}
	output, err := os.Create(r.output)
	must(t, err)
	defer output.Close()
	r.demo.Stdout, r.demo.Stderr, r.demo.SysProcAttr = output, output, &syscall.SysProcAttr{Setpgid: true}
	r.demo.Env = append(append(os.Environ(), asDemo+"=1", "SDJWT_BIN="+bin, "TMPDIR="+r.tmp, "KEEP="), env...)
	must(t, r.demo.Start())
	t.Cleanup(func() { _ = r.demo.Process.Kill() }) // it has ended, unless the test failed
	return r
}

func (r *run) printed() string {
	text, err := os.ReadFile(r.output)
	must(r.T, err)
	return string(text)
}

// leftovers returns the run's files, and the programs that name them or work among them.
func (r *run) leftovers() []string {
	left, _ := filepath.Glob(filepath.Join(r.tmp, "*")) // the patterns are well-formed
	processes, _ := filepath.Glob("/proc/[0-9]*")
	for _, process := range processes {
		args, _ := os.ReadFile(filepath.Join(process, "cmdline")) // it may have ended
		dir, _ := os.Readlink(filepath.Join(process, "cwd"))
		if strings.Contains(string(args)+dir, r.tmp) {
			left = append(left, strings.ReplaceAll(string(args), "\x00", " "))
		}
	}
	return left
}

func (r *run) isClean() error {
	if left := r.leftovers(); len(left) > 0 {
		return fmt.Errorf("left behind:\n%s\nafter:\n%s", strings.Join(left, "\n"), r.printed())
	}
	return nil
}

// awaitSign waits for a text in the output, or in the name of a file or a program.
func (r *run) awaitSign(text string) {
	testcluster.Eventually(r, func() error {
		if !strings.Contains(r.printed(), text) && !strings.Contains(strings.Join(r.leftovers(), "\n"), text) {
			return fmt.Errorf("no sign of %q in:\n%s", text, r.printed())
		}
		return nil
	})
}

// Ctrl-C may come while the host starts, during a step, or while it cleans up.
func TestCtrlCLeavesNothing(t *testing.T) {
	for name, sign := range map[string]string{"at once": "Starting", "early": "sdjwt-demo-", "midway": "\n2. ", "late": "Cleaning up"} {
		t.Run(name, func(t *testing.T) {
			r := start(t)
			r.awaitSign(sign)
			for range 2 {
				must(t, syscall.Kill(-r.demo.Process.Pid, syscall.SIGINT))
			}
			if err := r.demo.Wait(); err == nil && name != "late" {
				t.Errorf("the demo went on:\n%s", r.printed())
			}
			must(t, r.isClean())
		})
	}
}

func TestAKilledDemoLeavesNothing(t *testing.T) {
	r := start(t)
	r.awaitSign("\n2. ")
	must(t, syscall.Kill(-r.demo.Process.Pid, syscall.SIGKILL))
	_ = r.demo.Wait() // it was killed
	testcluster.Eventually(t, r.isClean)
}

func TestTheStoryFitsTwoScreensAndAKeptClusterCanBeStopped(t *testing.T) {
	testserver.Program(t, "curl")
	r := start(t, "KEEP=1")
	if err := r.demo.Wait(); err != nil {
		t.Fatalf("%v\n%s", err, r.printed())
	}
	story, advice, _ := strings.Cut(r.printed(), "\nStill running")
	_, number, _ := strings.Cut(advice, ": kill ")
	pid, err := strconv.Atoi(strings.TrimSpace(number))
	must(t, err)
	t.Log("\n" + story)
	if lines := strings.Count(story, "\n"); lines > 46 || regexp.MustCompile(`.{101}`).MatchString(story) {
		t.Errorf("the story has %d lines, or one of over 100 characters", lines)
	}

	suggested := strings.Join(regexp.MustCompile(`(?m)^  .*\n`).FindAllString(advice, -1), "")
	shell := exec.Command("bash", "-ec", suggested)
	shell.Env = append(os.Environ(), "KUBECACHEDIR="+t.TempDir())
	if output, err := shell.CombinedOutput(); err != nil || !strings.Contains(string(output), "Hello, team shop.") {
		t.Errorf("%s: %v\n%s", suggested, err, output)
	}
	if r.isClean() == nil {
		t.Error("the test cannot see a running cluster")
	}
	must(t, syscall.Kill(pid, syscall.SIGTERM))
	testcluster.Eventually(t, r.isClean)
}
