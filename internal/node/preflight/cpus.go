package preflight

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/base/priority"
)

// checkCPUs checks that each worker can be pinned to a CPU of its own, and that one CPU is left for the control plane.
func (c *checker) checkCPUs() {
	for i, cpu := range c.CPUs {
		// Try to pin a thread. The process's affinity would not tell: it leaves out isolated CPUs,
		// which suit workers best.
		err := onDisposableThread(func() error {
			var set unix.CPUSet
			set.Set(cpu)
			const thisThread = 0
			return unix.SchedSetaffinity(thisThread, &set)
		})
		switch online := fmt.Sprintf("%s/devices/system/cpu/cpu%d/online", c.sysfs, cpu); {
		case err != nil && readTrimmed(online) == "0":
			c.report(Error, "cpus", "CPU %d is offline", cpu).fixByWriting(1, online)
		case err != nil:
			c.report(Error, "cpus", "there is no CPU %d that this process may use; choose among those that `lscpu --extended` lists", cpu)
		case slices.Contains(c.CPUs[:i], cpu):
			c.report(Warning, "cpus", "two workers share CPU %d; give each its own", cpu)
		}
	}
	controlCPUs := slices.DeleteFunc(priority.AllowedCPUs(), func(cpu int) bool { return slices.Contains(c.CPUs, cpu) })
	if len(controlCPUs) == 0 || len(c.CPUs) == 0 && len(controlCPUs) <= c.Workers {
		c.report(Warning, "workers", "they leave no CPU for the rest of the node, so forwarding will pause; use fewer, or add a CPU")
	}
}
