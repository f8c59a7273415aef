//go:build !amd64

package filtable

// lookupAVX512 stands in for the amd64 assembly that looks up many keys at once, so that the package compiles. It is
// never called here: Directory.VectorKeys returns 0, so every key takes the portable code.
func lookupAVX512(...any) { panic("no AVX-512") }
