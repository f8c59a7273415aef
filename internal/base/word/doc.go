// Package word reads and writes big-endian 64-bit words with one memory access each.
//
// Package encoding/binary leaves it to the compiler to merge byte accesses. The compiler falls
// back to single bytes where two reads overlap or part of a value is constant, and both are
// common in packet headers. On amd64 and arm64 this package uses an unaligned access and a byte
// swap instead. Elsewhere it calls encoding/binary.
package word
