// Package priority tells the kernel's scheduler which of a node's threads are in
// a hurry. It matters where cores are shared. Without CAP_SYS_NICE, the kernel
// refuses most of it, and the node is only slower.
package priority

import (
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const (
	urgentNiceness = -10
	urgentSlack    = 50 * time.Microsecond // the kernel's default
	patientSlack   = time.Millisecond
)

// Patient is for the whole process, and the threads that it starts later. They
// then let others finish before they run, and their timers may be a little late,
// which above all slows the Go runtime's own polling. The control plane so does
// its work in fewer and longer stretches.
func Patient() {
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		if current, err := unix.SchedGetAttr(id, 0); err == nil && current.Policy == unix.SCHED_NORMAL {
			_ = unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_BATCH, Nice: current.Nice}, 0)
			_ = os.WriteFile("/proc/"+thread.Name()+"/timerslack_ns", strconv.AppendInt(nil, int64(patientSlack), 10), 0)
		}
	}
}

// Urgent is for the calling thread, which must be locked: packets and heartbeats go before the control plane.
func Urgent() {
	if current, err := unix.SchedGetAttr(0, 0); err == nil && current.Policy == unix.SCHED_BATCH {
		_ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_NORMAL, Nice: current.Nice}, 0)
	}
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), urgentNiceness)
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(urgentSlack), 0, 0, 0)
}
