package dataplane

import (
	"unsafe"

	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/session"
)

// A PFCP session's program (its compiled PDRs) takes several dependent cache misses to read. So when the slow path
// meets a packet that needs its program, it prefetches the programs of the following packets too.

// maxPrefetchedPrograms is how many packets' programs stay in the first-level cache together.
const maxPrefetchedPrograms = 32

// prefetchScratch is the memory that prefetchPrograms reuses, so that it allocates nothing.
type prefetchScratch struct {
	programs []*tables.Program
	lines    []unsafe.Pointer
}

// needsProgram guesses whether a packet will be matched against its session's PDRs.
// The guess leaves out the rare IPv4 packets that the fast path refuses.
func (pkt *packetState) needsProgram(entry *session.Entry) bool {
	packet := pkt.inner(pkt.data.Bytes())
	hasFastPath := entry.Action == session.ToAccess || entry.Action == session.ToCore
	return entry.HasProgram && (!hasFastPath || len(packet) == 0 || packet[0]>>4 != 4)
}

// prefetchPrograms prefetches programs for the burst's count local packets, from a position
// on, and returns where it stopped.
func (w *Worker) prefetchPrograms(from, count int) (end int) {
	b, scratch := &w.burst, &w.prefetch
	scratch.programs = scratch.programs[:0]
	for end = from; end < count && len(scratch.programs) < maxPrefetchedPrograms; end++ {
		if entry := &b.entries[end]; b.found[end] && b.packets[b.local[end]].needsProgram(entry) {
			if program := w.tables.Program(entry.Meter); program != nil {
				scratch.programs = append(scratch.programs, program)
			}
		}
	}
	scratch.lines = tables.PrefetchPrograms(scratch.programs, scratch.lines)
	return end
}
