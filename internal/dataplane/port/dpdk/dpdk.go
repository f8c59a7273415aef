//go:build dpdk

package dpdk

/*
#cgo pkg-config: libdpdk
// What cgo caches names the checkout it was made in. With SRCDIR here, no other checkout reuses it under -trimpath.
#cgo CFLAGS: -O3 -I${SRCDIR}
#include <stdlib.h>
#include <rte_ethdev.h>
#include "shim.h"
*/
import "C"

import (
	"errors"
	"fmt"
	"runtime"
	"strings"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// Built reports whether this binary has DPDK.
const Built = true

// idleSleep is the longest that an idle worker sleeps, because poll-mode devices cannot wake it.
const idleSleep = 100 * time.Microsecond

// This fails to compile unless port.Packet and the shim's struct packet have the same size.
var _ [unsafe.Sizeof(port.Packet{})]byte = [C.sizeof_struct_packet]byte{}

// check turns a C result that is a negative errno into an error.
func check(operation string, result C.int) error {
	if result < 0 {
		return fmt.Errorf("%s: %w", operation, syscall.Errno(-result))
	}
	return nil
}

// StartEAL initialises DPDK, which a process can do only once. [Open] calls it, so only a program
// that uses DPDK without devices needs to. DPDK pins the calling thread to one core, so the call is
// made on a thread of its own, which then stays parked.
func StartEAL(arguments []string) error {
	argv := []*C.char{C.CString("bricks")}
	for _, argument := range arguments {
		argv = append(argv, C.CString(argument))
	}
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		// Restore the CPU mask afterwards: this might be the main thread, whose mask tools report as the process's.
		var cores unix.CPUSet
		saveErr := unix.SchedGetaffinity(0, &cores)
		startErr := check("start DPDK with "+strings.Join(arguments, " "), C.shim_init(C.int(len(argv)), &argv[0]))
		restoreErr := unix.SchedSetaffinity(0, &cores)
		done <- errors.Join(saveErr, startErr, restoreErr)
		select {}
	}()
	return <-done
}

// driver implements [port.Driver].
type driver struct {
	pool  *C.struct_rte_mempool
	ports []C.uint16_t // DPDK's port IDs, by port.ID
	macs  []inet.MAC   // by port.ID
}

// Open starts DPDK with the EAL's arguments, and opens devices by their DPDK
// names: a PCI address, or the name in a --vdev argument.
func Open(config port.Config, ealArguments []string) (port.Driver, error) {
	if err := StartEAL(ealArguments); err != nil {
		return nil, err
	}
	var pool *C.struct_rte_mempool
	buffers := C.uint(BuffersPerQueue * config.Queues * len(config.Devices))
	if err := check("allocate packet buffers", C.shim_pool(buffers, C.uint16_t(config.FrameRoom()), &pool)); err != nil {
		return nil, fmt.Errorf("%w: give DPDK more memory", err)
	}
	d := &driver{pool: pool}
	for _, device := range config.Devices {
		if err := d.openDevice(device, config.Queues); err != nil {
			return nil, errors.Join(fmt.Errorf("DPDK device %q: %w", device.Name, err), d.Close())
		}
	}
	return d, nil
}

// openDevice finds a device by its DPDK name, and starts it with the given number of queues.
func (d *driver) openDevice(device port.Device, queues int) error {
	name := C.CString(device.Name)
	defer C.free(unsafe.Pointer(name))
	var id C.uint16_t
	if C.rte_eth_dev_get_port_by_name(name, &id) != 0 {
		return errors.New("not found: bind it to a DPDK driver, or create it with a --vdev argument")
	}
	if err := check(
		fmt.Sprintf("start with %d queues", queues),
		C.shim_start(id, C.uint16_t(queues), C.uint16_t(device.MTU), d.pool),
	); err != nil {
		return err
	}
	var mac C.struct_rte_ether_addr
	err := check("read the MAC address", C.rte_eth_macaddr_get(id, &mac))
	d.ports = append(d.ports, id)
	d.macs = append(d.macs, inet.MACFrom(C.GoBytes(unsafe.Pointer(&mac), 6)))
	return err
}

func (d *driver) Queue(index int) port.Queue {
	C.rte_thread_register() // gives the thread a mempool cache; without one the pool is only slower
	return &queue{driver: d, index: C.uint16_t(index)}
}

func (d *driver) MAC(id port.ID) inet.MAC  { return d.macs[id] }
func (d *driver) LinkUp(id port.ID) bool   { return bool(C.shim_link_up(d.ports[id])) }
func (d *driver) Missed(id port.ID) uint64 { return uint64(C.shim_missed(d.ports[id])) }

func (d *driver) Close() (err error) {
	for _, id := range d.ports {
		stopErr := check("stop device", C.rte_eth_dev_stop(id))
		closeErr := check("close device", C.rte_eth_dev_close(id))
		err = errors.Join(err, stopErr, closeErr)
	}
	return err
}

// queue implements [port.Queue] for one worker, which uses the queue with the same index on every device.
type queue struct {
	*driver
	index C.uint16_t
}

// burst returns packets as a C array and its length. It panics if there are more than port.MaxBurst.
func burst(packets []port.Packet) (*C.struct_packet, C.uint16_t) {
	packets = packets[:len(packets):min(cap(packets), port.MaxBurst)] // the shim's arrays hold no more
	return (*C.struct_packet)(unsafe.Pointer(unsafe.SliceData(packets))), C.uint16_t(len(packets))
}

func (q *queue) Receive(from port.ID, packets []port.Packet) int {
	first, count := burst(packets)
	return int(C.shim_receive(q.ports[from], q.index, first, count))
}

func (q *queue) Send(to port.ID, packets []port.Packet) int {
	first, count := burst(packets)
	return int(C.shim_send(q.ports[to], q.index, first, count))
}

func (q *queue) Allocate() (port.Packet, bool) {
	packet := C.shim_allocate(q.pool)
	return *(*port.Packet)(unsafe.Pointer(&packet)), packet.data != 0
}

func (q *queue) Free(packets []port.Packet) {
	first, count := burst(packets)
	C.shim_free(first, count)
}

func (q *queue) Wait(timeout time.Duration) {
	limit := unix.NsecToTimespec(int64(min(timeout, idleSleep)))
	_ = unix.Nanosleep(&limit, nil) // an interrupted sleep is only a short one
}
