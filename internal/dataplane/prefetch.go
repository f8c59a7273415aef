package dataplane

import (
	"unsafe"

	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/internal/session"
)

// A program is on the Go heap, in several parts that point to each other. A packet would wait for
// each in turn, so the parts are fetched for many packets together.

// expectedAtOnce is how many packets' programs stay in the first-level cache.
const expectedAtOnce = 32

// expected is the memory that expectPrograms works in.
type expected struct {
	programs []*program
	lines    []unsafe.Pointer
}

// needsProgram is a guess, which leaves out the rare IPv4 packets that the plain path refuses.
func (it *item) needsProgram(entry *session.Entry) bool {
	packet := it.inner(it.packet.Bytes())
	hasShortcut := entry.Action == session.ToAccess || entry.Action == session.ToCore
	return entry.HasProgram && (!hasShortcut || len(packet) == 0 || packet[0]>>4 != 4)
}

// expectPrograms readies the cache for some of this node's packets from a position on, and returns where it stopped.
func (w *Worker) expectPrograms(from, count int) (end int) {
	b, e := &w.burst, &w.expected
	e.programs = e.programs[:0]
	for end = from; end < count && len(e.programs) < expectedAtOnce; end++ {
		if entry := &b.entries[end]; b.found[end] && b.items[b.order[end]].needsProgram(entry) {
			if p := w.tables.programs.get(entry.Meter); p != nil {
				e.programs = append(e.programs, p)
			}
		}
	}
	for _, appendLines := range [...]func(*program, []unsafe.Pointer) []unsafe.Pointer{
		(*program).appendOwnLines, (*program).appendPartsLines, (*program).appendAccountsLines,
	} {
		e.lines = e.lines[:0]
		for _, p := range e.programs {
			e.lines = appendLines(p, e.lines)
		}
		prefetch.Lines(e.lines)
	}
	return end
}

func (p *program) appendOwnLines(lines []unsafe.Pointer) []unsafe.Pointer {
	return prefetch.AppendLines(lines, unsafe.Slice(p, 1))
}

func (p *program) appendPartsLines(lines []unsafe.Pointer) []unsafe.Pointer {
	return prefetch.AppendLines(prefetch.AppendLines(p.AppendLines(lines), p.buckets), p.accounts)
}

func (p *program) appendAccountsLines(lines []unsafe.Pointer) []unsafe.Pointer {
	for _, a := range p.accounts {
		if a != nil {
			lines = prefetch.AppendLines(lines, unsafe.Slice(a, 1))
		}
	}
	return lines
}
