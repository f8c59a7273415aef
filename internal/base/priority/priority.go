// Package priority tells the kernel's scheduler to favour a node's workers (its forwarding
// threads) over the control plane, which runs on all other threads. It matters where they share cores.
//
// At start-up the process calls [LowerProcess], and [AvoidCPUs] if the workers have CPUs of their own.
// Each worker then calls [RaiseThread] on its own thread.
//
// Failures are ignored. Without CAP_SYS_NICE the kernel refuses most of these requests, and the node is only slower.
package priority

import (
	"fmt"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// workerNiceness is a worker's nice value. Below 0, it gets more of a shared CPU than ordinary threads do.
	workerNiceness = -10

	// A thread's timer slack is how late the kernel may fire its timers, so as to group wake-ups.
	workerTimerSlack  = 50 * time.Microsecond // the kernel's default
	controlTimerSlack = time.Millisecond
)

// LowerProcess gives all of the process's threads, and the threads that they start later, the policy
// SCHED_BATCH and a wide timer slack. They then do not preempt other threads when they wake, and their
// timers may be a little late, which above all slows the Go runtime's own polling. The control
// plane thus does its work in fewer and longer stretches.
func LowerProcess() {
	for _, id := range threadIDs() {
		if current, err := unix.SchedGetAttr(id, 0); err == nil && current.Policy == unix.SCHED_NORMAL {
			_ = unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_BATCH, Nice: current.Nice}, 0)
			_ = os.WriteFile(fmt.Sprintf("/proc/%d/timerslack_ns", id), strconv.AppendInt(nil, int64(controlTimerSlack), 10), 0)
		}
	}
}

// AvoidCPUs moves the process's threads, and the threads that they start later, off the given
// CPUs. It returns how many CPUs they have left, or 0 if it changed nothing.
func AvoidCPUs(cpus []int) (left int) {
	var set unix.CPUSet
	if len(cpus) == 0 {
		return 0
	}
	if err := unix.SchedGetaffinity(0, &set); err != nil {
		return 0
	}
	for _, cpu := range cpus {
		set.Clear(cpu)
	}
	for _, id := range threadIDs() {
		_ = unix.SchedSetaffinity(id, &set) // the kernel refuses an empty set
	}
	return set.Count()
}

// AllowedCPUs returns the CPUs that the calling thread may run on, in ascending order.
// If the kernel does not say, it returns only CPU 0, so that the list is never empty.
func AllowedCPUs() (cpus []int) {
	var set unix.CPUSet
	if err := unix.SchedGetaffinity(0, &set); err != nil {
		return []int{0}
	}
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

// threadIDs returns the kernel's IDs of this process's threads.
func threadIDs() (ids []int) {
	entries, _ := os.ReadDir("/proc/self/task")
	for _, entry := range entries {
		id, _ := strconv.Atoi(entry.Name())
		ids = append(ids, id)
	}
	return ids
}

// RaiseThread undoes LowerProcess for the calling thread and raises its priority, so that packets and
// heartbeats go before the control plane. The goroutine must be locked to its thread.
func RaiseThread() {
	if current, err := unix.SchedGetAttr(0, 0); err == nil && current.Policy == unix.SCHED_BATCH {
		_ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_NORMAL, Nice: current.Nice}, 0)
	}
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), workerNiceness)
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(workerTimerSlack), 0, 0, 0)
}
