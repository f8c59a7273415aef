//go:build !amd64

package filtable

// lookupAVX512 is never called here, since Directory.Vectors gives it no keys.
func lookupAVX512(...any) { panic("no AVX-512") }
