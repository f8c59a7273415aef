package prefetch

import "unsafe"

// step is how many cache lines Ahead prefetches at once. A CPU can wait for only so many cache misses, and
// may drop the prefetches beyond them, as AMD's Zen 5 seems to.
const step = 32

// Ahead paces the prefetches of a loop that reads each address in turn, so that they
// stay one or two steps ahead of the reads. Call it before reading address i.
func Ahead(addresses []unsafe.Pointer, i int) {
	if i%step == 0 {
		prefetchStep(addresses, i)
	}
}

// prefetchStep prefetches the next step of addresses. It is a separate function so that Ahead is inlined.
//
//go:noinline
func prefetchStep(addresses []unsafe.Pointer, i int) { Lines(nextStep(addresses, i)) }

// nextStep returns the addresses of the step after the one that begins at i. If i is 0, it returns the first two steps.
func nextStep(addresses []unsafe.Pointer, i int) []unsafe.Pointer {
	end := min(i+2*step, len(addresses))
	if i == 0 {
		return addresses[:end]
	}
	return addresses[min(i+step, end):end]
}
