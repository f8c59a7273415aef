// Package prefetch starts loading cache lines that a later stage will read. Go
// has no intrinsic for this and a call costs more than the instruction, so one
// call takes the addresses of a whole burst.
package prefetch
