// Package crd holds the CustomResourceDefinitions, so that sdjwt check can judge objects by
// the very schemas that a cluster gets.
package crd

import "embed"

// Files has a CustomResourceDefinition for each kind, in the folder bases.
//
//go:embed bases/*.yaml
var Files embed.FS
