// Command image makes container images from folders, with no container engine.
//
//	image -name NAME:TAG (-push | -tar PREFIX) [-entrypoint COMMAND] ARCH=FOLDER...
//
// Each image holds its folder and Mozilla's CA roots, and runs as user 65532. The
// same files give the same digest.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"strings"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"
)

type options struct {
	name, tarPrefix, entrypoint string
	push                        bool
}

func main() {
	var o options
	flag.StringVar(&o.name, "name", "", "the image's name and tag")
	flag.StringVar(&o.tarPrefix, "tar", "", "write PREFIX-ARCH.tar for each architecture")
	flag.StringVar(&o.entrypoint, "entrypoint", "", "the command that a container runs")
	flag.BoolVar(&o.push, "push", false, "push one index of all architectures, with Docker's or Podman's login")
	flag.Parse()
	if err := run(o, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "image:", err)
		os.Exit(1)
	}
}

func run(o options, folders []string) error {
	if len(folders) == 0 || o.push == (o.tarPrefix != "") {
		return errors.New("give either -push or -tar, and then ARCH=FOLDER at least once")
	}
	tag, err := name.NewTag(o.name)
	if err != nil {
		return err
	}
	var index v1.ImageIndex = empty.Index
	for _, argument := range folders {
		arch, folder, _ := strings.Cut(argument, "=")
		platform := v1.Platform{OS: "linux", Architecture: arch}
		image, err := build(folder, platform, o.entrypoint)
		if err != nil {
			return fmt.Errorf("%s: %w", argument, err)
		}
		index = mutate.AppendManifests(index, mutate.IndexAddendum{Add: image, Descriptor: v1.Descriptor{Platform: &platform}})
		if !o.push {
			file := o.tarPrefix + "-" + arch + ".tar"
			if err := tarball.WriteToFile(file, tag, image); err != nil {
				return err
			}
			fmt.Println("Wrote", o.name, "to", file)
		}
	}
	if o.push {
		return push(tag, index)
	}
	return nil
}

func build(folder string, platform v1.Platform, entrypoint string) (v1.Image, error) {
	layer, err := newLayer(folder)
	if err != nil {
		return nil, err
	}
	config := v1.Config{User: "65532:65532", Env: []string{"PATH=/usr/local/bin"}, Entrypoint: strings.Fields(entrypoint)}
	base := mutate.ConfigMediaType(mutate.MediaType(empty.Image, types.OCIManifestSchema1), types.OCIConfigJSON)
	base, err = mutate.ConfigFile(base, &v1.ConfigFile{
		OS:           platform.OS,
		Architecture: platform.Architecture,
		RootFS:       v1.RootFS{Type: "layers"},
		Config:       config,
	})
	if err != nil {
		return nil, err
	}
	return mutate.AppendLayers(base, layer)
}

func push(tag name.Tag, index v1.ImageIndex) error {
	if err := remote.WriteIndex(tag, index, remote.WithAuthFromKeychain(authn.DefaultKeychain)); err != nil {
		return fmt.Errorf("pushing %s: %w", tag, err)
	}
	digest, err := index.Digest()
	if err == nil {
		fmt.Printf("Pushed %s@%s\n", tag, digest)
	}
	return err
}
