package sim

import (
	"math"
	"time"

	"github.com/prometheus/procfs"
)

// Cost is the CPU time that a run of traffic took for each delivered packet, in nanoseconds. The simulator and
// the gateway share one machine, so it also says how much of that time was the simulator's.
type Cost struct {
	// Machine is the busy time of all cores. Counting only the gateway's process would miss work: on a virtual link
	// the kernel receives a frame, and runs an XDP gateway, in the CPU time of the frame's sender.
	Machine float64 `json:"machine"`
	// Simulator is the part of Machine in which the simulator built and checked packets.
	Simulator float64 `json:"tester"`
	// Sending is the part of Machine in the simulator's system calls to send, with all the work that they cause.
	Sending float64 `json:"sending"`
}

// clocks is a reading of cumulative times. A Cost is computed from the difference of two readings.
type clocks struct {
	wall    time.Duration
	sending time.Duration // in the driver's Send
	machine time.Duration // busy, summed over all cores
}

// readClocks reads the cumulative times. The machine's time stays 0 if there is no /proc.
func (e *endpoint) readClocks() clocks {
	c := clocks{wall: e.now(), sending: e.sending}
	if fs, err := procfs.NewDefaultFS(); err == nil {
		// Busy time is computed from idle time, which the kernel measures exactly. It only samples busy time.
		stat, _ := fs.Stat()
		c.machine = time.Duration(len(stat.CPU))*c.wall - time.Duration((stat.CPUTotal.Idle+stat.CPUTotal.Iowait)*1e9)
	}
	return c
}

// costSince returns the cost of each packet delivered since an earlier reading.
func (t *Traffic) costSince(before clocks) Cost {
	now := t.endpoint.readClocks()
	machine, sending := now.machine-before.machine, now.sending-before.sending
	if t.busyPoll {
		// The simulator spun while it had nothing to do, which kept its core busy but is no cost of the packets.
		machine -= t.idle
	}
	each := func(d time.Duration) float64 {
		return math.Round(float64(max(d, 0)) / float64(max(t.result.Delivered, 1)))
	}
	return Cost{Machine: each(machine), Simulator: each(now.wall - before.wall - t.idle - sending), Sending: each(sending)}
}
