package sim

import (
	"math"
	"time"

	"github.com/prometheus/procfs"
)

// Cost is CPU time for each delivered packet, in nanoseconds.
type Cost struct {
	// Machine is all that any core did. On virtual links nothing less is fair, since the
	// kernel receives a frame, and runs a gateway in XDP, in the time of whoever sent it.
	Machine float64 `json:"machine"`
	// Tester is the part of it in which the simulator made and checked packets.
	Tester float64 `json:"tester"`
	// Sending is the part in the simulator's system calls to send, with all that they set off.
	Sending float64 `json:"sending"`
}

// clocks are the times from which a Cost follows.
type clocks struct{ wall, sending, machine time.Duration }

func (e *endpoint) clocks() clocks {
	c := clocks{wall: e.now(), sending: e.sending}
	if fs, err := procfs.NewDefaultFS(); err == nil {
		// The kernel times idleness exactly, but only samples what a busy core does.
		stat, _ := fs.Stat()
		c.machine = time.Duration(len(stat.CPU))*c.wall - time.Duration((stat.CPUTotal.Idle+stat.CPUTotal.Iowait)*1e9)
	}
	return c
}

func (t *Traffic) costSince(before clocks) Cost {
	now := t.endpoint.clocks()
	machine, sending := now.machine-before.machine, now.sending-before.sending
	if t.polling {
		machine -= t.idle
	}
	each := func(d time.Duration) float64 {
		return math.Round(float64(max(d, 0)) / float64(max(t.result.Delivered, 1)))
	}
	return Cost{Machine: each(machine), Tester: each(now.wall - before.wall - t.idle - sending), Sending: each(sending)}
}
