package prefetch

import (
	"slices"
	"testing"
	"unsafe"
)

func TestEachLineIsListedOnce(t *testing.T) {
	memory := make([]byte, 2*maxBytes)
	for from := range lineSize {
		for size := range maxBytes + lineSize {
			var got, want []uintptr
			for _, address := range AppendLines(nil, memory[from:][:size]) {
				got = append(got, uintptr(address)/lineSize)
			}
			for i := range min(size, maxBytes) {
				want = append(want, uintptr(unsafe.Pointer(&memory[from+i]))/lineSize)
			}
			if !slices.Equal(got, slices.Compact(want)) {
				t.Fatalf("%d bytes from %d: %v", size, from, got)
			}
		}
	}
}
