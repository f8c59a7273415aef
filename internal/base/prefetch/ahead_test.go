package prefetch

import (
	"slices"
	"testing"
	"unsafe"
)

func TestEachAddressIsAskedForOnceAndInTime(t *testing.T) {
	var memory [5 * step]byte
	var addresses []unsafe.Pointer
	for i := range memory {
		addresses = append(addresses, unsafe.Pointer(&memory[i]))
		var asked []unsafe.Pointer
		for at := 0; at < len(addresses); at += step {
			asked = append(asked, nextStep(addresses, at)...)
			if want := addresses[:min(at+2*step, len(addresses))]; !slices.Equal(asked, want) {
				t.Fatalf("at %d of %d addresses, %d were asked for, want the first %d", at, len(addresses), len(asked), len(want))
			}
		}
	}
}
