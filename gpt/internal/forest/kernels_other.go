//go:build !amd64

package forest

// These are never called here, since the CPU has none of their features.

func lookupAVX512(...any) { panic("no AVX-512") }

func betweenAVX512(...any) (int, int, int) { panic("no AVX-512") }
func walkAVX512(...any) (int, int)         { panic("no AVX-512") }
