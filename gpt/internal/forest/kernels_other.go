//go:build !amd64

package forest

// These stand in for the AVX-512 kernels, so that the package compiles. They are never called on this architecture.

func lookupAVX512(...any) { panic("no AVX-512") }

func betweenAVX512(...any) (int, int, int) { panic("no AVX-512") }
func walkAVX512(...any) (int, int)         { panic("no AVX-512") }
