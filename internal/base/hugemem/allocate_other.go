//go:build !linux

package hugemem

import "unsafe"

func allocate(int) (memory unsafe.Pointer, release func()) { return nil, nil }
