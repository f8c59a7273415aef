package preflight

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/base/priority"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/control/vip"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/afxdp"
)

var capabilityNames = map[int]string{
	unix.CAP_NET_ADMIN: "CAP_NET_ADMIN", unix.CAP_NET_RAW: "CAP_NET_RAW", unix.CAP_IPC_LOCK: "CAP_IPC_LOCK",
	unix.CAP_SYS_NICE: "CAP_SYS_NICE", unix.CAP_BPF: "CAP_BPF",
}

func holds(capability int) bool {
	var held [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &held[0])
	return err == nil && held[capability/32].Effective>>(capability%32)&1 != 0
}

// checkCapabilities looks at the caller's own: a service gets its from its unit.
func (c *checker) checkCapabilities() {
	const subject = "capabilities"
	needed := c.neededCapabilities()
	var all, missing []string
	for _, capability := range append(needed, unix.CAP_SYS_NICE) {
		if all = append(all, capabilityNames[capability]); !holds(capability) {
			missing = append(missing, capabilityNames[capability])
		}
	}
	self, _ := os.Executable()
	grant := []any{"setcap", strings.ToLower(strings.Join(all, ",")) + "+ep", self}
	switch {
	case slices.ContainsFunc(needed, func(capability int) bool { return !holds(capability) }):
		c.report(Error, subject, "this process lacks %s; run it as root or as the service, or grant them to all who can run it",
			strings.Join(missing, ", ")).fix(grant...)
	case c.Driver == "afxdp" && !afxdp.Permitted():
		c.report(Error, subject,
			"the kernel refuses XDP, as it does in a user namespace; run as the machine's root, or set driver: afpacket")
	case len(missing) > 0:
		c.report(Warning, subject, "without CAP_SYS_NICE, workers do not run ahead of the rest of the node").fix(grant...)
	}
}

func (c *checker) neededCapabilities() (needed []int) {
	opensInterfaces, locked := c.Driver != "dpdk", 0
	c.eachDevice(func(_ string, device port.Device) {
		opensInterfaces = opensInterfaces || strings.HasPrefix(device.Name, "net_af_")
		if c.Driver == "dpdk" && pciAddress.MatchString(device.Name) {
			locked = c.dpdkMemory() // VFIO pins what a device may reach
		}
	})
	claims := false
	if address := settings.Of(c.Cluster).PFCP.Address; address.IsValid() {
		claims, _ = vip.NeedsClaim(address.Addr()) // checkPFCP reports the error
	}
	if opensInterfaces || claims {
		needed = append(needed, unix.CAP_NET_ADMIN, unix.CAP_NET_RAW)
	}
	if c.Driver == "afxdp" {
		var err error
		if locked, err = afxdp.LockedMemory(c.Ports()); err != nil {
			c.report(Error, "links", "%v", err)
		}
		if !holds(unix.CAP_SYS_ADMIN) { // which includes it
			needed = append(needed, unix.CAP_BPF)
		}
	}
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) == nil && limit.Cur < uint64(locked) {
		needed = append(needed, unix.CAP_IPC_LOCK)
	}
	return needed
}

func (c *checker) checkCPUs() {
	for i, cpu := range c.CPUs {
		// Our own affinity would not tell: it leaves out isolated CPUs, which are the best ones to pin to.
		err := onSpareThread(func() error {
			var set unix.CPUSet
			set.Set(cpu)
			return unix.SchedSetaffinity(0, &set)
		})
		switch online := fmt.Sprintf("%s/devices/system/cpu/cpu%d/online", c.sys, cpu); {
		case err != nil && readSetting(online) == "0":
			c.report(Error, "cpus", "CPU %d is offline", cpu).fixByWriting(1, online)
		case err != nil:
			c.report(Error, "cpus", "there is no CPU %d that this process may use; choose among those that `lscpu --extended` lists", cpu)
		case slices.Contains(c.CPUs[:i], cpu):
			c.report(Warning, "cpus", "two workers share CPU %d; give each its own", cpu)
		}
	}
	left := slices.DeleteFunc(priority.AllowedCPUs(), func(cpu int) bool { return slices.Contains(c.CPUs, cpu) })
	if len(left) == 0 || len(c.CPUs) == 0 && len(left) <= c.Workers {
		c.report(Warning, "workers", "they leave no CPU for the rest of the node, so forwarding will pause; use fewer, or add a CPU")
	}
}

func (c *checker) checkTransparentHugePages() {
	if path := c.sys + "/kernel/mm/transparent_hugepage/enabled"; strings.Contains(readSetting(path), "[never]") {
		c.report(Warning, "huge pages", "transparent ones are off, so lookups in large tables are slower").fixByWriting("madvise", path)
	}
}
