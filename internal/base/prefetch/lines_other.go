//go:build !amd64 && !arm64

package prefetch

import "unsafe"

// Lines does nothing on this architecture.
func Lines([]unsafe.Pointer) {}

// Ends does nothing either.
func Ends([]unsafe.Pointer, uintptr) {}
