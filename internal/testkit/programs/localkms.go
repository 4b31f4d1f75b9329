package programs

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

// LocalKMS returns the path of the stand-in for AWS KMS that hack/localkms pins.
func LocalKMS(t testing.TB) string {
	t.Helper()
	const name = "localkms"
	if testing.Short() {
		t.Skip("skipped: it runs local-kms")
	}
	defer lock(t, name)()
	path := filepath.Join(folder(name), name)
	build := exec.Command("go", "build", "-buildvcs=false", "-o", path, ".")
	build.Dir, build.Env = filepath.Join(testcluster.Root(), "hack", name), append(os.Environ(), "CGO_ENABLED=0", "GOWORK=off")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("building %s: %v\n%s", name, err, output)
	}
	return path
}
