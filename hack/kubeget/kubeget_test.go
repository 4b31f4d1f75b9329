package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha512"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return string(text)
}

func archiveOf(t *testing.T, names ...string) []byte {
	var data bytes.Buffer
	zipped := gzip.NewWriter(&data)
	files := tar.NewWriter(zipped)
	for _, name := range names {
		must(t, files.WriteHeader(&tar.Header{Name: "controller-tools/envtest/" + name, Mode: 0o755, Size: int64(len("downloaded"))}))
		_, err := files.Write([]byte("downloaded"))
		must(t, err)
	}
	must(t, errors.Join(files.Close(), zipped.Close()))
	return data.Bytes()
}

func entry(version, url string, data []byte) string {
	return fmt.Sprintf("  %s:\n    envtest-%[1]s-%s-%s.tar.gz:\n      hash: %x\n      selfLink: %s\n", version, runtime.GOOS, runtime.GOARCH, sha512.Sum512(data), url)
}

// checkout copies the script and what it reads, so that its links go to a bin/ of its own. Its
// go command writes a file where the real one would compile Kubernetes for ten minutes.
func checkout(t *testing.T, kubeget string) (root string) {
	root = t.TempDir()
	must(t, os.MkdirAll(filepath.Join(root, "hack", "kube"), 0o755))
	for name, text := range map[string]string{
		"hack/kube.sh":     read(t, "..", "kube.sh"),
		"hack/kube/go.mod": read(t, "..", "kube", "go.mod"),
		"go": `#!/usr/bin/env bash
if [ "$1" = run ]; then exec ` + kubeget + ` "${@: -3}"; fi
printf built >"${@: -2:1}" && chmod +x "${@: -2:1}"`,
	} {
		must(t, os.WriteFile(filepath.Join(root, name), []byte(text), 0o755))
	}
	return root
}

func TestMakeKube(t *testing.T) {
	kubeget := filepath.Join(t.TempDir(), "kubeget")
	build := exec.Command("go", "build", "-o", kubeget, ".")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	must(t, build.Run())
	minor := regexp.MustCompile(`k8s.io/kubernetes (v\d+\.\d+)`).FindStringSubmatch(read(t, "..", "kube", "go.mod"))[1]
	whole, partial := archiveOf(t, programs...), archiveOf(t, "etcd", "kubectl")

	for name, c := range map[string]struct {
		version        string
		listed, served []byte
		fromSource     string
		want, says     string
	}{
		"downloads":              {minor + ".0", whole, whole, "", "downloaded", "Downloading"},
		"the hash differs":       {minor + ".0", partial, whole, "", "built", "does not have the SHA-512"},
		"a program is missing":   {minor + ".0", partial, partial, "", "built", `lacks ["kube-apiserver"]`},
		"the archive is gone":    {minor + ".0", whole, nil, "", "built", "404"},
		"the version is missing": {"v1.20.0", whole, whole, "", "built", "the index has no Kubernetes"},
		"KUBE_FROM_SOURCE":       {minor + ".0", whole, whole, "1", "built", "from source"},
	} {
		t.Run(name, func(t *testing.T) {
			var requests atomic.Int32
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				switch requests.Add(1); {
				case r.URL.Path == "/index":
					fmt.Fprint(w, "releases:\n", entry(c.version, "http://"+r.Host+"/archive", c.listed))
				case c.served == nil:
					http.NotFound(w, r)
				default:
					_, _ = w.Write(c.served) // the client checks
				}
			}))
			defer server.Close()
			root := checkout(t, kubeget)
			run := func() string {
				script := exec.Command(filepath.Join(root, "hack", "kube.sh"), programs...)
				script.Env = []string{"PATH=" + root + ":" + os.Getenv("PATH"), "XDG_CACHE_HOME=" + root, "KUBE_INDEX_URL=" + server.URL + "/index", "KUBE_FROM_SOURCE=" + c.fromSource}
				output, err := script.CombinedOutput()
				if err != nil {
					t.Fatalf("%v\n%s", err, output)
				}
				return string(output)
			}
			if output := run(); !strings.Contains(output, c.says) {
				t.Errorf("want %q in:\n%s", c.says, output)
			}
			first := requests.Load()
			if output := run(); output != "" || requests.Load() != first || first > 2 || c.fromSource != "" && first > 0 {
				t.Errorf("%d requests, then %d in all, and the second run printed %q", first, requests.Load(), output)
			}
			for _, program := range programs {
				if got := read(t, root, "bin", "kube", program); got != c.want {
					t.Errorf("%s was %s, want %s", program, got, c.want)
				}
			}
		})
	}
}

func TestTheNewestStablePatchIsChosen(t *testing.T) {
	text := "releases:\n"
	for _, version := range []string{"v1.36.20", "v1.37.0", "v1.37.10", "v1.37.9", "v1.37.11-rc.0", "v1.38.0"} {
		text += entry(version, version, nil)
	}
	if got, err := choose([]byte(text), "v1.37.2", runtime.GOOS+"-"+runtime.GOARCH); err != nil || got.SelfLink != "v1.37.10" {
		t.Errorf("got %v, %v", got.SelfLink, err)
	}
}

func TestASilentServerIsGivenUp(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/after-the-header" {
			w.(http.Flusher).Flush()
		}
		<-r.Context().Done()
	}))
	defer server.Close()
	for _, path := range []string{"/at-once", "/after-the-header"} {
		if _, err := download(server.URL+path, 100*time.Millisecond); err == nil || !strings.Contains(err.Error(), "sent nothing") {
			t.Errorf("%s: got %v", path, err)
		}
	}
}
