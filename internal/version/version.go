// Package version says which build is running.
package version

import "runtime/debug"

// stamped is set by the linker.
var stamped string

// String returns the stamped version, or else the module's.
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok && stamped == "" && info.Main.Version != "" {
		return info.Main.Version
	}
	return stamped
}
