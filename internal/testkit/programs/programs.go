// Package programs builds this project's commands for tests: from the working tree, and
// from the releases whose users and stored objects it must keep working.
package programs

import (
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

// A Release is a commit that users may be running.
type Release string

// Releases has the oldest first. hack/apidiff.sh reads this line too.
var Releases = []Release{"879955f", "46a65ee"}

// Current returns the path of "sdjwt" or "sdjwt-operator", built from the working tree.
func Current(t testing.TB, name string) string {
	t.Helper()
	return build(t, testcluster.Root(), "current", name)
}

// Released returns the path of "sdjwt" or "sdjwt-operator", built from the last release.
func Released(t testing.TB, name string) string {
	t.Helper()
	return Releases[len(Releases)-1].Program(t, name)
}

// Program returns the path of the release's "sdjwt" or "sdjwt-operator". It skips the test
// where [Release.Source] does.
func (r Release) Program(t testing.TB, name string) string {
	t.Helper()
	return build(t, r.Source(t), string(r), name)
}

// Source returns a folder with the release's files. It skips the test in a shallow clone or a
// tarball, which lack that commit; .ci/run checks that its checkout has it.
func (r Release) Source(t testing.TB) string {
	t.Helper()
	commit := string(r)
	defer lock(t, commit)()
	// The underscore keeps the go command from looking for packages in there.
	source := filepath.Join(folder(commit), "_source")
	if _, err := os.Stat(source); err == nil {
		return source
	}
	git := command.New("git", "-C", testcluster.Root())
	if _, err := git.Try("cat-file", "-e", commit+"^{commit}"); err != nil {
		t.Skipf("skipped: this checkout lacks the commit %s; `git fetch --unshallow` gets it", commit)
	}
	partial := source + ".partial"
	check(t, os.MkdirAll(partial, 0o755))
	command.New("tar", "-x", "-f", "-", "-C", partial).Input(git.Run(t, "archive", commit)).Run(t)
	check(t, os.Rename(partial, source))
	return source
}

func folder(version string) string {
	return filepath.Join(testcluster.Root(), "bin", "programs", version)
}

// build keeps the program in bin/, so that tests of several packages link it only once.
func build(t testing.TB, source, version, name string) string {
	t.Helper()
	defer lock(t, version)()
	path := filepath.Join(folder(version), name)
	build := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", path, "./cmd/"+name)
	build.Dir, build.Env = source, append(os.Environ(), "CGO_ENABLED=0", "GOWORK=off")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("building %s in %s: %v\n%s", name, source, err, output)
	}
	return path
}

// lock keeps the tests of other packages out of a version's folder.
func lock(t testing.TB, version string) (unlock func()) {
	check(t, os.MkdirAll(folder(version), 0o755))
	file, err := os.Create(filepath.Join(folder(version), "lock"))
	check(t, err)
	check(t, syscall.Flock(int(file.Fd()), syscall.LOCK_EX))
	return func() { check(t, file.Close()) }
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
