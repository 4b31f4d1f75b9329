package main

import (
	"fmt"

	"k8s.io/apimachinery/pkg/util/version"
	"sigs.k8s.io/yaml"
)

// An index lists archives by Kubernetes version and file name.
type index struct {
	Releases map[string]map[string]archive `json:"releases"`
}

type archive struct {
	Hash     string `json:"hash"`
	SelfLink string `json:"selfLink"`
}

// choose takes the newest stable release of the wanted minor version, since few patch
// releases get an archive.
func choose(text []byte, wanted, platform string) (found archive, _ error) {
	want, err := version.ParseSemantic(wanted)
	if err != nil {
		return found, err
	}
	var all index
	if err := yaml.Unmarshal(text, &all); err != nil {
		return found, fmt.Errorf("the index is unreadable: %w", err)
	}
	var newest *version.Version
	for name, archives := range all.Releases {
		v, err := version.ParseSemantic(name)
		candidate, exists := archives["envtest-"+name+"-"+platform+".tar.gz"]
		if err != nil || !exists || v.PreRelease() != "" || v.Major() != want.Major() || v.Minor() != want.Minor() {
			continue
		}
		if newest == nil || v.GreaterThan(newest) {
			newest, found = v, candidate
		}
	}
	if newest == nil {
		return found, fmt.Errorf("the index has no Kubernetes %d.%d for %s", want.Major(), want.Minor(), platform)
	}
	return found, nil
}
