package preflight

import (
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/control/vip"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/afxdp"
)

// capabilityNames names the Linux capabilities that a node may need.
var capabilityNames = map[int]string{
	unix.CAP_NET_ADMIN: "CAP_NET_ADMIN", unix.CAP_NET_RAW: "CAP_NET_RAW", unix.CAP_IPC_LOCK: "CAP_IPC_LOCK",
	unix.CAP_SYS_NICE: "CAP_SYS_NICE", unix.CAP_BPF: "CAP_BPF",
}

// hasCapability reports whether a capability is in the calling thread's effective set.
func hasCapability(capability int) bool {
	var held [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &held[0])
	return err == nil && held[capability/32].Effective>>(capability%32)&1 != 0
}

// checkCapabilities checks the caller's own capabilities, even if the check is for another user, since the service gets
// its capabilities from its unit. A node can run without CAP_SYS_NICE, so its lack is only a warning.
func (c *checker) checkCapabilities() {
	const subject = "capabilities"
	needed := c.neededCapabilities()
	var all, missing []string
	for _, capability := range append(needed, unix.CAP_SYS_NICE) {
		all = append(all, capabilityNames[capability])
		if !hasCapability(capability) {
			missing = append(missing, capabilityNames[capability])
		}
	}
	executable, _ := os.Executable()
	grant := []any{"setcap", strings.ToLower(strings.Join(all, ",")) + "+ep", executable}
	switch {
	case slices.ContainsFunc(needed, func(capability int) bool { return !hasCapability(capability) }):
		c.report(Error, subject, "this process lacks %s; run it as root or as the service, or grant them to all who can run it",
			strings.Join(missing, ", ")).fix(grant...)
	case c.Driver == "afxdp" && !afxdp.Permitted():
		c.report(Error, subject,
			"the kernel refuses XDP, as it does in a user namespace; run as the machine's root, or set driver: afpacket")
	case len(missing) > 0:
		c.report(Warning, subject, "without CAP_SYS_NICE, workers do not run ahead of the rest of the node").fix(grant...)
	}
}

// neededCapabilities lists the capabilities without which the node cannot run with this configuration.
func (c *checker) neededCapabilities() (needed []int) {
	opensInterfaces, lockedBytes := c.Driver != "dpdk", 0
	c.eachDevice(func(_ string, device port.Device) {
		opensInterfaces = opensInterfaces || strings.HasPrefix(device.Name, "net_af_")
		if c.Driver == "dpdk" && pciAddress.MatchString(device.Name) {
			lockedBytes = c.dpdkMemory() // VFIO pins what a device may reach
		}
	})
	claimsPFCPAddress := false
	if address := settings.Of(c.Cluster).PFCP.Address; address.IsValid() {
		claimsPFCPAddress, _ = vip.NeedsClaim(address.Addr()) // checkPFCP reports the error
	}
	if opensInterfaces || claimsPFCPAddress {
		needed = append(needed, unix.CAP_NET_ADMIN, unix.CAP_NET_RAW)
	}
	if c.Driver == "afxdp" {
		var err error
		lockedBytes, err = afxdp.LockedMemory(c.Ports())
		if err != nil {
			c.report(Error, "links", "%v", err)
		}
		if !hasCapability(unix.CAP_SYS_ADMIN) { // which includes CAP_BPF
			needed = append(needed, unix.CAP_BPF)
		}
	}
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) == nil && limit.Cur < uint64(lockedBytes) {
		needed = append(needed, unix.CAP_IPC_LOCK)
	}
	return needed
}
