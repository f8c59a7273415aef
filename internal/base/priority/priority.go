// Package priority tells the kernel's scheduler which of a node's threads are in
// a hurry. It matters where cores are shared. Without CAP_SYS_NICE, the kernel
// refuses most of it, and the node is only slower.
package priority

import (
	"fmt"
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
	for _, id := range threads() {
		if current, err := unix.SchedGetAttr(id, 0); err == nil && current.Policy == unix.SCHED_NORMAL {
			_ = unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_BATCH, Nice: current.Nice}, 0)
			_ = os.WriteFile(fmt.Sprintf("/proc/%d/timerslack_ns", id), strconv.AppendInt(nil, int64(patientSlack), 10), 0)
		}
	}
}

// KeepOff moves the process's threads, and those that it starts later, off some
// CPUs. It returns how many CPUs they have left, or 0 if it left them as they were.
func KeepOff(cpus []int) (left int) {
	var set unix.CPUSet
	if len(cpus) == 0 || unix.SchedGetaffinity(0, &set) != nil {
		return 0
	}
	for _, cpu := range cpus {
		set.Clear(cpu)
	}
	for _, id := range threads() {
		_ = unix.SchedSetaffinity(id, &set) // the kernel refuses an empty set
	}
	return set.Count()
}

// AllowedCPUs lists those that the calling thread may run on, in order.
func AllowedCPUs() (cpus []int) {
	var set unix.CPUSet
	if unix.SchedGetaffinity(0, &set) != nil {
		return []int{0}
	}
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

func threads() (ids []int) {
	entries, _ := os.ReadDir("/proc/self/task")
	for _, entry := range entries {
		id, _ := strconv.Atoi(entry.Name())
		ids = append(ids, id)
	}
	return ids
}

// Urgent is for the calling thread, which must be locked: packets and heartbeats go before the control plane.
func Urgent() {
	if current, err := unix.SchedGetAttr(0, 0); err == nil && current.Policy == unix.SCHED_BATCH {
		_ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_NORMAL, Nice: current.Nice}, 0)
	}
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), urgentNiceness)
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(urgentSlack), 0, 0, 0)
}
