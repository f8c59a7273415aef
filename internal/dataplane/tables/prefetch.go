package tables

import (
	"unsafe"

	"github.com/bricks/bricks/internal/base/prefetch"
)

// PrefetchPrograms loads several programs (sessions' compiled PDRs) into the CPU's cache. lines is scratch space for
// the addresses of cache lines, and is returned for reuse.
//
// A program is on the Go heap, in three levels that point to each other: the Program, its slices, and the accounts (its
// usage counters).
// One packet would wait for each level in turn, so each level is fetched for all of the programs together.
func PrefetchPrograms(programs []*Program, lines []unsafe.Pointer) []unsafe.Pointer {
	for _, appendLines := range [...]func(*Program, []unsafe.Pointer) []unsafe.Pointer{
		(*Program).appendOwnLines, (*Program).appendSliceLines, (*Program).appendAccountLines,
	} {
		lines = lines[:0]
		for _, p := range programs {
			lines = appendLines(p, lines)
		}
		prefetch.Lines(lines)
	}
	return lines
}

// Each of these methods appends the addresses of the cache lines of one level.

func (p *Program) appendOwnLines(lines []unsafe.Pointer) []unsafe.Pointer {
	return prefetch.AppendLines(lines, unsafe.Slice(p, 1))
}

func (p *Program) appendSliceLines(lines []unsafe.Pointer) []unsafe.Pointer {
	return prefetch.AppendLines(prefetch.AppendLines(p.AppendLines(lines), p.Policers), p.accounts)
}

func (p *Program) appendAccountLines(lines []unsafe.Pointer) []unsafe.Pointer {
	for _, a := range p.accounts {
		if a != nil {
			lines = prefetch.AppendLines(lines, unsafe.Slice(a, 1))
		}
	}
	return lines
}
