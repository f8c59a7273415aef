package preflight

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
)

var (
	// pciAddress matches a full PCI address, such as 0000:3b:00.0.
	pciAddress = regexp.MustCompile(`^[0-9a-f]{4,8}:[0-9a-f]{2}:[0-9a-f]{2}\.[0-7]$`)
	// dpdkDrivers are the kernel drivers that give a device to DPDK, or share it with DPDK.
	dpdkDrivers = []string{"vfio-pci", "uio_pci_generic", "igb_uio", "mlx4_core", "mlx5_core", "mana"}
)

// checkDPDK checks that DPDK is built in, that DPDK can use each link's device, and that there are enough huge pages.
func (c *checker) checkDPDK() {
	if !dpdk.Built {
		c.report(Error, "driver", "%v, or choose another driver", dpdk.ErrNotBuilt)
	}
	c.eachDevice(func(subject string, device port.Device) {
		if pciAddress.MatchString(device.Name) {
			c.checkPCIDevice(subject, device.Name)
		} else {
			c.checkVirtualDevice(subject, device)
		}
	})
	if !slices.Contains(c.EAL, "--no-huge") {
		c.checkReservedHugePages()
	}
}

// ealValues lists the values of one option in dpdk_arguments, given its short and long spellings.
// Each value is split at its commas, so a device comes first and its parameters follow.
func (c *checker) ealValues(spellings ...string) (values [][]string) {
	for i, argument := range c.EAL {
		for _, option := range spellings {
			value, found := strings.CutPrefix(argument, option)
			if found && value == "" && i+1 < len(c.EAL) {
				value = c.EAL[i+1]
			}
			if found {
				values = append(values, strings.Split(strings.TrimPrefix(value, "="), ","))
			}
		}
	}
	return values
}

// checkVirtualDevice checks that a --vdev creates the device. For af_packet, it also checks the Linux interface below.
func (c *checker) checkVirtualDevice(subject string, device port.Device) {
	vdevs := c.ealValues("--vdev")
	i := slices.IndexFunc(vdevs, func(value []string) bool { return value[0] == device.Name })
	if i < 0 {
		c.report(Error, subject, "%q is no PCI address such as 0000:3b:00.0, and no --vdev in dpdk_arguments creates it", device.Name)
		return
	}
	for _, parameter := range vdevs[i] {
		if name, found := strings.CutPrefix(parameter, "iface="); found && strings.HasPrefix(device.Name, "net_af_packet") {
			c.checkInterface(subject, port.Device{Name: name, MTU: device.MTU})
		}
	}
}

// checkPCIDevice checks that a PCI device exists, that the EAL will probe it, and that it is bound to a
// driver for DPDK. With VFIO, the node's user must also be able to open its IOMMU group.
func (c *checker) checkPCIDevice(subject, address string) {
	dir := filepath.Join(c.sysfs, "bus/pci/devices", address)
	if _, err := os.Stat(dir); err != nil {
		c.report(Error, subject, "there is no PCI device %s; name one that `dpdk-devbind.py --status` lists", address)
		return
	}
	allowed := c.ealValues("-a", "--allow")
	namesDevice := func(value []string) bool { return strings.HasSuffix(address, strings.ToLower(value[0])) } // the domain is optional
	if slices.Contains(c.EAL, "--no-pci") || len(allowed) > 0 && !slices.ContainsFunc(allowed, namesDevice) {
		c.report(Error, subject, "dpdk_arguments leave %s out; they need -a %[1]s, and no --no-pci", address)
	}
	driver, _ := os.Readlink(filepath.Join(dir, "driver")) // it may have none
	driver = filepath.Base(driver)
	if !slices.Contains(dpdkDrivers, driver) {
		c.report(Error, subject, "%s is not bound to a driver for DPDK", address).
			fix("modprobe", "vfio-pci").fix("dpdk-devbind.py", "--bind=vfio-pci", address)
	} else if group, err := os.Readlink(filepath.Join(dir, "iommu_group")); err == nil && driver == "vfio-pci" {
		if path := "/dev/vfio/" + filepath.Base(group); exists(path) {
			c.checkAccess(subject, path, unix.R_OK|unix.W_OK)
		}
	}
}

// dpdkMemory returns an upper bound on the bytes that the packet buffers (mbufs) and the EAL itself take.
func (c *checker) dpdkMemory() int {
	const minDataRoom, bufferOverhead, ealOverhead = 2048, 1024, 32 << 20
	ports := c.Ports()
	buffers := dpdk.BuffersPerQueue * ports.Queues * len(ports.Devices)
	return ealOverhead + buffers*(max(minDataRoom, ports.FrameRoom())+bufferOverhead)
}
