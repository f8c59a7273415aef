//go:build !amd64

package forest

// These stand in for amd64 assembly, so that the package compiles. They are never called on this architecture, where
// portable code does their work.

// lookupAVX512 would look up many keys at once, as lookupPortable does.
func lookupAVX512(...any) { panic("no AVX-512") }

// betweenAVX512 would find the edge (a key) between two cells, as edgeBetween does.
func betweenAVX512(...any) (int, int, int) { panic("no AVX-512") }

// walkAVX512 would walk a tree of cells, as the loop in smallerSide does.
func walkAVX512(...any) (int, int) { panic("no AVX-512") }
