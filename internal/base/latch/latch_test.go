package latch

import "testing"

func TestOnlyChangesThatOverlapAReadTouchTheirStripes(t *testing.T) {
	var l Latch
	const before, across, within, never = 1, 2, 3, 4
	l.Begin(before)
	l.End(before)
	l.Begin(across)
	mark := l.Any.Mark()
	if !l.Stripes[across].TouchedSince(mark) || !l.Stripes[across].Mark().Busy() {
		t.Error("a change under way does not show")
	}
	l.End(across)
	l.Begin(within)
	l.End(within)
	for stripe, want := range map[int]bool{before: false, across: true, within: true, never: false} {
		if l.Stripes[stripe].TouchedSince(mark) != want || l.Stripes[stripe].TouchedSince(l.Any.Mark()) {
			t.Errorf("stripe %d: want touched %v, and untouched for a later read", stripe, want)
		}
	}
}
