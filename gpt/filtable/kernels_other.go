//go:build !amd64

package filtable

// lookupAVX512 stands in for the kernel. It is never called on this architecture, where Directory.VectorKeys returns 0.
func lookupAVX512(...any) { panic("no AVX-512") }
