// Package prefetch starts loading cache lines that a later stage will read. Go
// has no intrinsic for this and a call costs more than the instruction, so one
// call takes the addresses of a whole burst.
//
// A caller collects addresses, with [AppendLines] if it will read a whole slice, and passes them
// to [Lines]. A long loop calls [Ahead] instead, which prefetches a few addresses at a time.
// A prefetch is only a hint: it never faults, and some architectures ignore it.
package prefetch
