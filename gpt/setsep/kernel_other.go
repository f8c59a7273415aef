//go:build !amd64

package setsep

func vectorKernels() []kernel { return nil }

func (kernel) search(keys *[maxGroupSize]uint64, zeros, count int) int {
	return searchPortable(keys, zeros, count)
}
