package afxdp

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The most buffers that one socket lends to the kernel for receiving and for sending. Its rings
// are at least this long, so they always have room.
const receiveBuffers, sendBuffers = 4096, 512

// fillRingSize leaves a gap in the fill ring. Without it, the worker would refill the very cache line that the kernel is reading.
const fillRingSize = 2 * receiveBuffers

// releaseTimeout bounds the wait for a device queue's previous socket, which the kernel
// releases only some time after its process has ended.
const releaseTimeout = 5 * time.Second

// socket is an AF_XDP socket on one queue of one device. Buffers circulate through its four rings:
//
//	pool → fill → kernel → rx → worker → tx → kernel → completion → pool
type socket struct {
	fd               int
	rx, tx           ring[unix.XDPDesc]
	fill, completion ring[uint64]
	// These count the buffers that are lent to the kernel: receiving from the fill ring until they leave the rx ring,
	// and sending from the tx ring until they leave the completion ring.
	receiving, sending int
}

// ring is a ring that is shared with the kernel: one side produces, and the other consumes.
type ring[T any] struct {
	entries                   []T
	next                      uint32 // the worker's position; the kernel sees it once it is stored in producer or consumer
	producer, consumer, flags *atomic.Uint32
	mapping                   []byte
}

// mmap maps a ring of count entries from the socket fd. position selects which of the four rings.
func (r *ring[T]) mmap(fd int, position int64, layout unix.XDPRingOffset, count int) (err error) {
	size := int(layout.Desc) + count*int(unsafe.Sizeof(r.entries[0]))
	r.mapping, err = unix.Mmap(fd, position, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return err
	}
	word := func(offset uint64) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&r.mapping[offset])) }
	r.producer, r.consumer, r.flags = word(layout.Producer), word(layout.Consumer), word(layout.Flags)
	r.entries = unsafe.Slice((*T)(unsafe.Pointer(&r.mapping[layout.Desc])), count)
	return nil
}

// advance returns the worker's next entry, and moves past it.
func (r *ring[T]) advance() *T {
	r.next++
	return &r.entries[(r.next-1)&uint32(len(r.entries)-1)]
}

// ready returns the number of entries that the kernel has produced and the worker has not consumed.
func (r *ring[T]) ready() int { return int(r.producer.Load() - r.next) }

// needsWakeup reports whether the kernel has stopped polling the ring, and needs a system call to go on.
func (r *ring[T]) needsWakeup() bool { return r.flags.Load()&unix.XDP_RING_NEED_WAKEUP != 0 }

// openSocket opens an unbound socket, with memory as its UMEM. Each socket registers the memory for itself:
// a shared registration would force a zero-copy device to copy, if another device lacks zero-copy.
func openSocket(memory []byte, bufferSize int) (*socket, error) {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open XDP socket: %w", err)
	}
	s := &socket{fd: fd}
	umem := unix.XDPUmemReg{Addr: uint64(uintptr(unsafe.Pointer(&memory[0]))), Len: uint64(len(memory)), Size: uint32(bufferSize)}
	// The buffers are aligned. But in aligned mode the kernel keeps a descriptor for each buffer,
	// which has left the cache by the time that the buffer is used again.
	umem.Flags = unix.XDP_UMEM_UNALIGNED_CHUNK_FLAG
	err = unix.SetsockoptString(fd, unix.SOL_XDP, unix.XDP_UMEM_REG, unsafe.String((*byte)(unsafe.Pointer(&umem)), unsafe.Sizeof(umem)))
	if errors.Is(err, unix.ENOBUFS) {
		err = fmt.Errorf("%d MiB more cannot be locked in memory; grant CAP_IPC_LOCK, or raise `ulimit -l`", len(memory)>>20)
	} else if err == nil {
		err = s.openRings()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("set up XDP socket: %w", err), s.close())
	}
	return s, nil
}

// openRings creates the four rings, and maps them.
func (s *socket) openRings() error {
	set := func(name, value int) error { return unix.SetsockoptInt(s.fd, unix.SOL_XDP, name, value) }
	layout, err := getsockopt[unix.XDPMmapOffsets](s, unix.XDP_MMAP_OFFSETS)
	if err := errors.Join(err,
		set(unix.XDP_RX_RING, receiveBuffers), set(unix.XDP_UMEM_FILL_RING, fillRingSize),
		set(unix.XDP_TX_RING, sendBuffers), set(unix.XDP_UMEM_COMPLETION_RING, sendBuffers),
	); err != nil {
		return err
	}
	_ = set(unix.XDP_MAX_TX_SKB_BUDGET, sendBuffers) // before Linux 6.17, a call copies 32 frames at most
	return errors.Join(
		s.rx.mmap(s.fd, unix.XDP_PGOFF_RX_RING, layout.Rx, receiveBuffers),
		s.tx.mmap(s.fd, unix.XDP_PGOFF_TX_RING, layout.Tx, sendBuffers),
		s.fill.mmap(s.fd, unix.XDP_UMEM_PGOFF_FILL_RING, layout.Fr, fillRingSize),
		s.completion.mmap(s.fd, unix.XDP_UMEM_PGOFF_COMPLETION_RING, layout.Cr, sendBuffers),
	)
}

// bind binds the socket to a queue of an interface. native says whether the XDP program runs in the device's driver.
func (s *socket) bind(ifindex, queue int, native bool) error {
	// Given no mode, the kernel tries zero-copy and then copying.
	address := &unix.SockaddrXDP{Ifindex: uint32(ifindex), QueueID: uint32(queue), Flags: unix.XDP_USE_NEED_WAKEUP}
	if !native {
		address.Flags |= unix.XDP_COPY
	}
	err := unix.Bind(s.fd, address)
	for deadline := time.Now().Add(releaseTimeout); errors.Is(err, unix.EBUSY) && time.Now().Before(deadline); {
		time.Sleep(5 * time.Millisecond)
		err = unix.Bind(s.fd, address)
	}
	if err != nil {
		return fmt.Errorf("bind XDP socket to queue %d: %w", queue, err)
	}
	return nil
}

// getsockopt reads an SOL_XDP socket option of type T.
func getsockopt[T any](s *socket, name uintptr) (value T, err error) {
	size := uint32(unsafe.Sizeof(value))
	to, room := unsafe.Pointer(&value), unsafe.Pointer(&size)
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(s.fd), unix.SOL_XDP, name, uintptr(to), uintptr(room), 0)
	if errno != 0 {
		return value, errno
	}
	return value, nil
}

func (s *socket) isZeroCopy() bool {
	options, _ := getsockopt[uint32](s, unix.XDP_OPTIONS)
	return options&unix.XDP_OPTIONS_ZEROCOPY != 0
}

// missed returns the number of frames that the kernel has dropped instead of passing them to this socket.
func (s *socket) missed() uint64 {
	statistics, _ := getsockopt[unix.XDPStatistics](s, unix.XDP_STATISTICS)
	return statistics.Rx_dropped + statistics.Rx_ring_full
}

// wake makes the kernel look at the rings. call is the system call to use: sendto for tx, or recvfrom for fill.
func (s *socket) wake(call uintptr) unix.Errno {
	_, _, errno := unix.RawSyscall6(call, uintptr(s.fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
	return errno
}

// flushTx makes the kernel send what is in the tx ring. In copy mode the kernel stops after a batch,
// and at any frame that the device refuses. What is left then waits for the next flushTx.
func (s *socket) flushTx() {
	const tries = 2
	for try := 0; try < tries && s.tx.needsWakeup() && s.tx.consumer.Load() != s.tx.next; try++ {
		if errno := s.wake(unix.SYS_SENDTO); errno != unix.EAGAIN && errno != unix.EBUSY {
			return
		}
	}
}

func (s *socket) close() (err error) {
	for _, mapping := range [][]byte{s.rx.mapping, s.tx.mapping, s.fill.mapping, s.completion.mapping} {
		if mapping != nil {
			err = errors.Join(err, unix.Munmap(mapping))
		}
	}
	return errors.Join(err, unix.Close(s.fd))
}
