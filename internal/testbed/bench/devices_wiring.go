package bench

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/afpacket"
	"github.com/bricks/bricks/internal/dataplane/port/afxdp"
	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// This file has the virtual devices that connect the generator of the Devices benchmark to each device under
// test (DUT). Each line is a veth pair or a memif connection, and both its ends have the same number.
//
//	generator 0 ---- access  bricks-node   core ---- generator 1
//	generator 2 ---- access  dpdk-testpmd  core ---- generator 3

// generatorDevices is the number of the generator's devices.
const generatorDevices = 4

// These are the numbers of each DUT's devices, by link.
var (
	nodeDevices    = [2]port.ID{port.Access: 0, port.Core: 1}
	testpmdDevices = [2]port.ID{port.Access: 2, port.Core: 3}
)

// deviceKind is the name of DPDK's driver for a kind of virtual device.
type deviceKind string

const (
	memif    deviceKind = "net_memif"     // rings in shared memory
	afXDP    deviceKind = "net_af_xdp"    // an AF_XDP socket on veth
	afPacket deviceKind = "net_af_packet" // an AF_PACKET socket on veth
)

// dpdkName returns DPDK's name for the device of this kind with the given number.
func (k deviceKind) dpdkName(id port.ID) string { return fmt.Sprint(k, id) }

// vethName returns the interface name of both ends of the veth pair with the given number.
func vethName(id port.ID) string { return fmt.Sprint("bench", id) }

// isolatedEAL is the EAL arguments that keep DPDK away from the machine's own devices, and from other DPDK programs.
var isolatedEAL = []string{"--no-pci", "--no-huge", "--no-shconf", "--no-telemetry", "--log-level=*:error", "-m", "128"}

// dutEAL returns the EAL arguments of a DUT that uses DPDK on the given devices.
func (b *deviceBenchmark) dutEAL(kind deviceKind, devices [2]port.ID) []string {
	return slices.Concat(isolatedEAL, []string{b.vdev(kind, devices[0], "client"), b.vdev(kind, devices[1], "client")})
}

// vdev returns the EAL argument that creates one virtual device. Only memif has a role: "server" or "client".
func (b *deviceBenchmark) vdev(kind deviceKind, id port.ID, role string) string {
	options := fmt.Sprint("iface=", vethName(id))
	switch kind {
	case memif:
		// The socket is a file, because an abstract one could not be reached from another network namespace.
		socket := filepath.Join(filepath.Dir(b.lab.LogFile(dutHost)), "memif")
		options = fmt.Sprintf("id=%d,role=%s,socket=%s,socket-abstract=no,mac=%v", id, role, socket, lab.RouterMAC)
	case afPacket:
		options += ",framecnt=4096"
	case afXDP:
	}
	return fmt.Sprintf("--vdev=%s,%s", kind.dpdkName(id), options)
}

// openGeneratorDevices opens the generator's ends of all connections, as devices of the same kind as the DUTs'.
// It uses DPDK only for memif. The generator's ends of the veth pairs are in the namespace of the lab's switch.
func (b *deviceBenchmark) openGeneratorDevices(kind deviceKind) (driver port.Driver, err error) {
	conf, eal := port.Config{Queues: 1}, slices.Clone(isolatedEAL)
	for id := range port.ID(generatorDevices) {
		name := vethName(id)
		if kind == memif {
			name = kind.dpdkName(id)
			eal = append(eal, b.vdev(kind, id, "server"))
		}
		conf.Devices = append(conf.Devices, port.Device{Name: name, MTU: lab.MTU})
	}
	if kind == memif {
		return dpdk.Open(conf, eal)
	}
	err = b.lab.In("switch", func() error {
		if kind == afXDP {
			driver, err = afxdp.Open(conf)
		} else {
			driver, err = afpacket.Open(conf)
		}
		return err
	})
	return driver, err
}
