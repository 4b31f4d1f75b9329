// Command kubeget downloads the prebuilt etcd, kube-apiserver and kubectl that the
// Kubernetes project publishes for envtest, and checks them against the index's hash.
//
//	kubeget INDEX_URL VERSION FOLDER
//
// controller-runtime can do this too, but takes minutes to compile, and has no timeouts.
package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"context"
	"crypto/sha512"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"runtime"
	"slices"
	"time"
)

const (
	// patience is how long a server may send nothing. Past that, building from source is the better bet.
	patience = 10 * time.Second
	maxBytes = 512 << 20
)

var programs = []string{"etcd", "kube-apiserver", "kubectl"}

func main() {
	if len(os.Args) != 4 {
		fmt.Fprintln(os.Stderr, "usage: kubeget INDEX_URL VERSION FOLDER")
		os.Exit(2)
	}
	if err := install(os.Args[1], os.Args[2], os.Args[3]); err != nil {
		fmt.Fprintln(os.Stderr, "The download failed:", err)
		os.Exit(1)
	}
}

func install(indexURL, version, folder string) error {
	text, err := download(indexURL, patience)
	if err != nil {
		return err
	}
	found, err := choose(text, version, runtime.GOOS+"-"+runtime.GOARCH)
	if err != nil {
		return err
	}
	fmt.Println("Downloading", found.SelfLink)
	data, err := download(found.SelfLink, patience)
	if err != nil {
		return err
	}
	if sum := sha512.Sum512(data); hex.EncodeToString(sum[:]) != found.Hash {
		return fmt.Errorf("%s does not have the SHA-512 that the index gives", found.SelfLink)
	}
	return unpack(data, folder)
}

// download gives up when nothing has arrived for the time of patience.
func download(url string, patience time.Duration) ([]byte, error) {
	ctx, cancel := context.WithCancelCause(context.Background())
	defer cancel(nil)
	stall := time.AfterFunc(patience, func() { cancel(fmt.Errorf("%s sent nothing for %v", url, patience)) })
	defer stall.Stop()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answers %s", url, response.Status)
	}
	var data bytes.Buffer
	for data.Len() < maxBytes {
		stall.Reset(patience)
		if _, err := io.CopyN(&data, response.Body, 64<<10); errors.Is(err, io.EOF) {
			return data.Bytes(), nil
		} else if err != nil {
			return nil, err
		}
	}
	return nil, fmt.Errorf("%s is past the limit of %d MiB", url, maxBytes>>20)
}

// unpack puts the programs in the folder only once all of them are whole.
func unpack(data []byte, folder string) error {
	partial, err := os.MkdirTemp(folder, "partial-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(partial)
	plain, err := gzip.NewReader(bytes.NewReader(data))
	if err != nil {
		return err
	}
	files, missing := tar.NewReader(plain), slices.Clone(programs)
	for len(missing) > 0 {
		header, err := files.Next()
		if err != nil {
			return fmt.Errorf("the archive lacks %q: %w", missing, err)
		}
		if i := slices.Index(missing, path.Base(header.Name)); i >= 0 && header.Typeflag == tar.TypeReg {
			content, err := io.ReadAll(files)
			if err := errors.Join(err, os.WriteFile(filepath.Join(partial, missing[i]), content, 0o755)); err != nil {
				return err
			}
			missing = slices.Delete(missing, i, i+1)
		}
	}
	for _, name := range programs {
		err = errors.Join(err, os.Rename(filepath.Join(partial, name), filepath.Join(folder, name)))
	}
	return err
}
