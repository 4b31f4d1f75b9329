package inject

import (
	"fmt"
	"slices"

	"gomodules.xyz/jsonpatch/v2"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
)

// A Patch is a JSON Patch (RFC 6902) of a pod or a pod template. It only adds and removes,
// and no name in its paths needs an escape.
type Patch []jsonpatch.Operation

func add(pointer string, value any) jsonpatch.Operation {
	return jsonpatch.NewOperation("add", pointer, value)
}

func remove(pointer string) jsonpatch.Operation {
	return jsonpatch.NewOperation("remove", pointer, nil)
}

// insert puts items at an index of a list, which may be absent if its length is 0.
func insert[T any](list string, length, index int, items []T) (patch Patch) {
	if length == 0 && len(items) > 0 {
		return Patch{add(list, items)}
	}
	for i, item := range items {
		patch = append(patch, add(fmt.Sprint(list, "/", index+i), item))
	}
	return patch
}

// placeSidecars makes them the first init containers, so that the others can call too.
func placeSidecars(spec *corev1.PodSpec, sidecars []corev1.Container) (patch Patch) {
	const list = "/spec/initContainers"
	present := spec.InitContainers
	if len(present) >= len(sidecars) && equality.Semantic.DeepEqual(present[:len(sidecars)], sidecars) {
		return nil
	}
	for i, old := range slices.Backward(present) {
		if slices.ContainsFunc(sidecars, func(c corev1.Container) bool { return c.Name == old.Name }) {
			patch = append(patch, remove(fmt.Sprint(list, "/", i)))
		}
	}
	return append(patch, insert(list, len(present), 0, sidecars)...)
}

func placeVolumes(spec *corev1.PodSpec, volumes []corev1.Volume) (patch Patch) {
	const list = "/spec/volumes"
	var missing []corev1.Volume
	for _, volume := range volumes {
		switch i := slices.IndexFunc(spec.Volumes, func(v corev1.Volume) bool { return v.Name == volume.Name }); {
		case i < 0:
			missing = append(missing, volume)
		case !equality.Semantic.DeepEqual(spec.Volumes[i], volume):
			pointer := fmt.Sprint(list, "/", i)
			patch = append(patch, remove(pointer), add(pointer, volume))
		}
	}
	return append(patch, insert(list, len(spec.Volumes), len(spec.Volumes), missing)...)
}

func addPullSecrets(spec *corev1.PodSpec, names []string) Patch {
	var missing []corev1.LocalObjectReference
	for _, name := range names {
		if secret := (corev1.LocalObjectReference{Name: name}); !slices.Contains(spec.ImagePullSecrets, secret) {
			missing = append(missing, secret)
		}
	}
	return insert("/spec/imagePullSecrets", len(spec.ImagePullSecrets), len(spec.ImagePullSecrets), missing)
}
