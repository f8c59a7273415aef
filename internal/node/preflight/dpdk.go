package preflight

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
)

var (
	pciAddress = regexp.MustCompile(`^[0-9a-f]{4,8}:[0-9a-f]{2}:[0-9a-f]{2}\.[0-7]$`)
	// dpdkDrivers give a device to DPDK, or share it.
	dpdkDrivers = []string{"vfio-pci", "uio_pci_generic", "igb_uio", "mlx4_core", "mlx5_core", "mana"}
)

func (c *checker) checkDPDK() {
	if !dpdk.Built {
		c.report(Error, "driver", "%v, or choose another driver", dpdk.ErrNotBuilt)
	}
	c.eachDevice(func(subject string, device port.Device) {
		if pciAddress.MatchString(device.Name) {
			c.checkPCI(subject, device.Name)
		} else {
			c.checkVirtual(subject, device)
		}
	})
	if !slices.Contains(c.EAL, "--no-huge") {
		c.checkReservedHugePages()
	}
}

// ealValues lists the values of an option, each split at its commas.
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

func (c *checker) checkVirtual(subject string, device port.Device) {
	created := c.ealValues("--vdev")
	i := slices.IndexFunc(created, func(value []string) bool { return value[0] == device.Name })
	if i < 0 {
		c.report(Error, subject, "%q is no PCI address such as 0000:3b:00.0, and no --vdev in dpdk_arguments creates it", device.Name)
		return
	}
	for _, parameter := range created[i] {
		if name, found := strings.CutPrefix(parameter, "iface="); found && strings.HasPrefix(device.Name, "net_af_packet") {
			c.checkInterface(subject, port.Device{Name: name, MTU: device.MTU})
		}
	}
}

func (c *checker) checkPCI(subject, address string) {
	dir := filepath.Join(c.sys, "bus/pci/devices", address)
	if _, err := os.Stat(dir); err != nil {
		c.report(Error, subject, "there is no PCI device %s; name one that `dpdk-devbind.py --status` lists", address)
		return
	}
	allowed := c.ealValues("-a", "--allow")
	isIt := func(value []string) bool { return strings.HasSuffix(address, strings.ToLower(value[0])) } // the domain is optional
	if slices.Contains(c.EAL, "--no-pci") || len(allowed) > 0 && !slices.ContainsFunc(allowed, isIt) {
		c.report(Error, subject, "dpdk_arguments leave %s out; they need -a %[1]s, and no --no-pci", address)
	}
	driver, _ := os.Readlink(filepath.Join(dir, "driver")) // it may have none
	if driver = filepath.Base(driver); !slices.Contains(dpdkDrivers, driver) {
		c.report(Error, subject, "%s is not bound to a driver for DPDK", address).
			fix("modprobe", "vfio-pci").fix("dpdk-devbind.py", "--bind=vfio-pci", address)
	} else if group, err := os.Readlink(filepath.Join(dir, "iommu_group")); err == nil && driver == "vfio-pci" {
		if path := "/dev/vfio/" + filepath.Base(group); exists(path) {
			c.checkAccess(subject, path, unix.R_OK|unix.W_OK)
		}
	}
}

// dpdkMemory is at least what the packet buffers and the EAL itself take.
func (c *checker) dpdkMemory() int {
	const leastRoom, perBuffer, forEAL = 2048, 1024, 32 << 20
	ports := c.Ports()
	return forEAL + dpdk.BuffersPerQueue*ports.Queues*len(ports.Devices)*(max(leastRoom, ports.FrameRoom())+perBuffer)
}

func (c *checker) checkReservedHugePages() {
	const subject, pageSize = "huge pages", 2 << 20
	number := func(path string) int {
		n, _ := strconv.Atoi(readSetting(path))
		return n
	}
	counted, available := "free_hugepages", 0
	if c.Running {
		counted = "nr_hugepages"
	}
	pools, _ := filepath.Glob(c.sys + "/kernel/mm/hugepages/hugepages-*kB")
	for _, pool := range pools {
		kib, _ := strconv.Atoi(strings.TrimSuffix(strings.TrimPrefix(filepath.Base(pool), "hugepages-"), "kB"))
		available += kib << 10 * number(filepath.Join(pool, counted))
	}
	if needed := c.dpdkMemory(); available < needed {
		path := c.sys + "/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages"
		c.report(Error, subject, "DPDK needs %d MiB of them, and %d are free", needed>>20, available>>20).
			fixByWriting(number(path)+(needed-available)/pageSize+1, path)
	}
	if !slices.Contains(c.EAL, "--in-memory") && !strings.Contains(readSetting("/proc/thread-self/mounts"), " hugetlbfs ") {
		c.report(Error, subject, "hugetlbfs is not mounted, and dpdk_arguments lack --in-memory").
			fix("mkdir", "-p", "/dev/hugepages").fix("mount", "-t", "hugetlbfs", "none", "/dev/hugepages")
	}
}
