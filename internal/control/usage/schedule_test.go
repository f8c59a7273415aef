package usage

import (
	"testing"
	"time"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
)

func TestWhenScansAndCheckpointsAreDue(t *testing.T) {
	// With a usage interval of one second, checkpoints are at least 725 ms apart. Times are in milliseconds.
	var s schedule
	for _, step := range []struct {
		why              string
		now              int64
		packets          uint64
		alarm            int64
		scan, checkpoint bool
	}{
		{"nothing has happened", 1000, 0, session.Never, false, false},
		{"the first traffic", 2000, 5, session.Never, true, true},
		{"no new traffic", 2050, 5, session.Never, false, false},
		{"new traffic", 2100, 9, session.Never, true, false},
		{"an alarm that is still ahead", 2150, 9, 2151, false, false},
		{"an alarm that is due", 2200, 9, 2200, true, false},
		{"just before the next checkpoint", 2724, 9, session.Never, false, false},
		{"traffic that was scanned but not saved", 2725, 9, session.Never, true, true},
		{"nothing is left to save", 9000, 9, session.Never, false, false},
		{"an alarm with nothing to save", 9050, 9, 0, true, false},
	} {
		progress := link.UsageProgress{Packets: step.packets, NextAlarm: step.alarm}
		scan, checkpoint := s.advance(time.UnixMilli(step.now), progress, time.Second)
		if scan != step.scan || checkpoint != step.checkpoint {
			t.Errorf("%s: scan %v and checkpoint %v, want %v and %v", step.why, scan, checkpoint, step.scan, step.checkpoint)
		}
	}
}

func TestTheWaitBetweenScans(t *testing.T) {
	const ms = time.Millisecond
	for _, test := range []struct {
		why                         string
		took, untilCheckpoint, want time.Duration
	}{
		{"a quick scan", ms, time.Hour, 50 * ms},
		{"a slow scan gets a tenth of the time", 20 * ms, time.Hour, 200 * ms},
		{"the counters must not wrap", 500 * ms, time.Hour, time.Second},
		{"a checkpoint must not be late", 20 * ms, 30 * ms, 30 * ms},
		{"a checkpoint that has passed is no reason to hurry", ms, -ms, 50 * ms},
	} {
		now := time.Now()
		s := schedule{nextCheckpoint: now.Add(test.untilCheckpoint)}
		if got := s.waitAfter(now.Add(-test.took), now); got != test.want {
			t.Errorf("%s: got %v, want %v", test.why, got, test.want)
		}
	}
}
