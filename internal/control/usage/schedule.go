package usage

import (
	"time"

	"github.com/bricks/bricks/internal/dataplane/link"
)

const (
	// The forwarder's counters are scanned every scanInterval, unless that would take more than about
	// one part in scanCPUShare of a CPU core.
	scanInterval = 50 * time.Millisecond
	scanCPUShare = 10
	// maxScanInterval bounds the wait all the same, because the counters wrap after some seconds at full speed.
	maxScanInterval = time.Second
)

// schedule decides when to scan the forwarder's usage counters, and which scans are checkpoints. An ordinary scan
// looks for sessions that may have a report due. A checkpoint also saves the counters of all PFCP sessions.
type schedule struct {
	// These are the forwarder's count of packets at the last scan and at the last checkpoint.
	packetsAtScan, packetsAtCheckpoint uint64
	// nextCheckpoint is the earliest time for another checkpoint.
	nextCheckpoint time.Time
}

// advance says whether a scan is due now, and whether it is a checkpoint, and records that scan as done. Without
// new traffic, only a session's timer (its alarm) calls for a scan. usageInterval is the longest that counted
// traffic may stay unsaved.
func (s *schedule) advance(now time.Time, progress link.UsageProgress, usageInterval time.Duration) (scan, checkpoint bool) {
	checkpoint = progress.Packets != s.packetsAtCheckpoint && !now.Before(s.nextCheckpoint)
	if checkpoint {
		s.packetsAtCheckpoint = progress.Packets
		// The rest of the interval is left for the counts to reach the disks.
		s.nextCheckpoint = now.Add(usageInterval*3/4 - scanInterval/2)
	}
	scan = checkpoint || progress.Packets != s.packetsAtScan || progress.NextAlarm <= now.UnixMilli()
	s.packetsAtScan = progress.Packets
	return scan, checkpoint
}

// waitAfter returns how long to wait after a round that ran from began to ended. The wait never goes
// past the next checkpoint.
func (s *schedule) waitAfter(began, ended time.Time) time.Duration {
	wait := min(max(scanInterval, scanCPUShare*ended.Sub(began)), maxScanInterval)
	if untilCheckpoint := s.nextCheckpoint.Sub(ended); untilCheckpoint > 0 {
		return min(wait, untilCheckpoint)
	}
	return wait
}
