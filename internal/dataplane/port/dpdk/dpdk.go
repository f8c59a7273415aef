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

// nap is how long an idle worker sleeps: poll-mode devices cannot wake it.
const nap = 100 * time.Microsecond

var _ [unsafe.Sizeof(port.Packet{})]byte = [C.sizeof_struct_packet]byte{}

func check(operation string, result C.int) error {
	if result < 0 {
		return fmt.Errorf("%s: %w", operation, syscall.Errno(-result))
	}
	return nil
}

// startEAL initialises DPDK, which a process can do once. That pins the calling
// thread to one core, so it runs on a thread that then stays parked.
func startEAL(arguments []string) error {
	argv := []*C.char{C.CString("bricks")}
	for _, argument := range arguments {
		argv = append(argv, C.CString(argument))
	}
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		// This might be the main thread, whose mask tools report as the process's.
		var cores unix.CPUSet
		err := errors.Join(unix.SchedGetaffinity(0, &cores),
			check("start DPDK with "+strings.Join(arguments, " "), C.shim_init(C.int(len(argv)), &argv[0])),
			unix.SchedSetaffinity(0, &cores))
		done <- err
		select {}
	}()
	return <-done
}

type driver struct {
	pool  *C.struct_rte_mempool
	ports []C.uint16_t
	macs  []inet.MAC
}

// Open starts DPDK with the EAL's arguments, and opens devices by their DPDK
// names: a PCI address, or the name in a --vdev argument.
func Open(config port.Config, ealArguments []string) (port.Driver, error) {
	if err := startEAL(ealArguments); err != nil {
		return nil, err
	}
	var pool *C.struct_rte_mempool
	buffers := C.uint(BuffersPerQueue * config.Queues * len(config.Devices))
	if err := check("allocate packet buffers", C.shim_pool(buffers, C.uint16_t(config.FrameRoom()), &pool)); err != nil {
		return nil, fmt.Errorf("%w: give DPDK more memory", err)
	}
	d := &driver{pool: pool}
	for _, device := range config.Devices {
		if err := d.open(device, config.Queues); err != nil {
			return nil, errors.Join(fmt.Errorf("DPDK device %q: %w", device.Name, err), d.Close())
		}
	}
	return d, nil
}

func (d *driver) open(device port.Device, queues int) error {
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
	d.ports, d.macs = append(d.ports, id), append(d.macs, inet.MACFrom(C.GoBytes(unsafe.Pointer(&mac), 6)))
	return err
}

func (d *driver) Queue(index int) port.Queue {
	C.rte_thread_register() // for a cache of buffers; without one the pool is only slower
	return &queue{driver: d, index: C.uint16_t(index)}
}

func (d *driver) MAC(id port.ID) inet.MAC  { return d.macs[id] }
func (d *driver) LinkUp(id port.ID) bool   { return bool(C.shim_link_up(d.ports[id])) }
func (d *driver) Missed(id port.ID) uint64 { return uint64(C.shim_missed(d.ports[id])) }

func (d *driver) Close() (err error) {
	for _, id := range d.ports {
		err = errors.Join(err, check("stop device", C.rte_eth_dev_stop(id)), check("close device", C.rte_eth_dev_close(id)))
	}
	return err
}

type queue struct {
	*driver
	index C.uint16_t
}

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
	limit := unix.NsecToTimespec(int64(min(timeout, nap)))
	_ = unix.Nanosleep(&limit, nil) // an interrupted nap is only a short one
}
