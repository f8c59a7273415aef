package afxdp

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A socket has at most so many buffers with the kernel. Its rings are no shorter, so
// they always have room.
const receiveBuffers, sendBuffers = 4096, 512

// fillSlots leaves a gap, or we would refill the very cache line that the kernel is taking from.
const fillSlots = 2 * receiveBuffers

// releaseTakes bounds the wait for a queue's last socket, which the kernel lets go
// of only some time after its process has ended.
const releaseTakes = 5 * time.Second

// socket is one queue of one device. Buffers go round through its four rings:
//
//	pool → fill → kernel → rx → worker → tx → kernel → completion → pool
type socket struct {
	fd               int
	rx, tx           ring[unix.XDPDesc]
	fill, completion ring[uint64]
	// The buffers that are with the kernel, or on their way back.
	receiving, sending int
}

// ring is shared with the kernel: one side produces, and the other consumes.
type ring[T any] struct {
	slots                     []T
	next                      uint32 // ours to produce or consume
	producer, consumer, flags *atomic.Uint32
	mapping                   []byte
}

func (r *ring[T]) open(fd int, position int64, layout unix.XDPRingOffset, slots int) (err error) {
	size := int(layout.Desc) + slots*int(unsafe.Sizeof(r.slots[0]))
	if r.mapping, err = unix.Mmap(fd, position, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE); err != nil {
		return err
	}
	word := func(offset uint64) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&r.mapping[offset])) }
	r.producer, r.consumer, r.flags = word(layout.Producer), word(layout.Consumer), word(layout.Flags)
	r.slots = unsafe.Slice((*T)(unsafe.Pointer(&r.mapping[layout.Desc])), slots)
	return nil
}

// step returns our next slot, and moves past it.
func (r *ring[T]) step() *T {
	r.next++
	return &r.slots[(r.next-1)&uint32(len(r.slots)-1)]
}

// ready counts what the kernel has produced for us.
func (r *ring[T]) ready() int { return int(r.producer.Load() - r.next) }

// needsWakeup reports whether the kernel has stopped looking at what we produce.
func (r *ring[T]) needsWakeup() bool { return r.flags.Load()&unix.XDP_RING_NEED_WAKEUP != 0 }

// Each socket registers the memory for itself. Sharing one registration would
// force a device that can do without copying to copy, if another cannot.
func openSocket(memory []byte, bufferSize int) (*socket, error) {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open XDP socket: %w", err)
	}
	s := &socket{fd: fd}
	umem := unix.XDPUmemReg{Addr: uint64(uintptr(unsafe.Pointer(&memory[0]))), Len: uint64(len(memory)), Size: uint32(bufferSize)}
	// The buffers are aligned. But told so, the kernel keeps a note for each, which has left the cache by its next turn.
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

func (s *socket) openRings() error {
	set := func(name, value int) error { return unix.SetsockoptInt(s.fd, unix.SOL_XDP, name, value) }
	layout, err := option[unix.XDPMmapOffsets](s, unix.XDP_MMAP_OFFSETS)
	if err := errors.Join(err,
		set(unix.XDP_RX_RING, receiveBuffers), set(unix.XDP_UMEM_FILL_RING, fillSlots),
		set(unix.XDP_TX_RING, sendBuffers), set(unix.XDP_UMEM_COMPLETION_RING, sendBuffers),
	); err != nil {
		return err
	}
	_ = set(unix.XDP_MAX_TX_SKB_BUDGET, sendBuffers) // before Linux 6.17, a call copies 32 frames at most
	return errors.Join(
		s.rx.open(s.fd, unix.XDP_PGOFF_RX_RING, layout.Rx, receiveBuffers),
		s.tx.open(s.fd, unix.XDP_PGOFF_TX_RING, layout.Tx, sendBuffers),
		s.fill.open(s.fd, unix.XDP_UMEM_PGOFF_FILL_RING, layout.Fr, fillSlots),
		s.completion.open(s.fd, unix.XDP_UMEM_PGOFF_COMPLETION_RING, layout.Cr, sendBuffers),
	)
}

func (s *socket) bind(ifindex, queue int, native bool) error {
	// Given no mode, the kernel tries zero-copy and then copying.
	address := &unix.SockaddrXDP{Ifindex: uint32(ifindex), QueueID: uint32(queue), Flags: unix.XDP_USE_NEED_WAKEUP}
	if !native {
		address.Flags |= unix.XDP_COPY
	}
	err := unix.Bind(s.fd, address)
	for deadline := time.Now().Add(releaseTakes); errors.Is(err, unix.EBUSY) && time.Now().Before(deadline); {
		time.Sleep(5 * time.Millisecond)
		err = unix.Bind(s.fd, address)
	}
	if err != nil {
		return fmt.Errorf("bind XDP socket to queue %d: %w", queue, err)
	}
	return nil
}

func option[T any](s *socket, name uintptr) (value T, err error) {
	size := uint32(unsafe.Sizeof(value))
	to, room := unsafe.Pointer(&value), unsafe.Pointer(&size)
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(s.fd), unix.SOL_XDP, name, uintptr(to), uintptr(room), 0)
	if errno != 0 {
		return value, errno
	}
	return value, nil
}

func (s *socket) isZeroCopy() bool {
	options, _ := option[uint32](s, unix.XDP_OPTIONS)
	return options&unix.XDP_OPTIONS_ZEROCOPY != 0
}

func (s *socket) missed() uint64 {
	statistics, _ := option[unix.XDPStatistics](s, unix.XDP_STATISTICS)
	return statistics.Rx_dropped + statistics.Rx_ring_full
}

// wake has the kernel look at the rings: call is sendto for tx, or recvfrom for fill.
func (s *socket) wake(call uintptr) unix.Errno {
	_, _, errno := unix.RawSyscall6(call, uintptr(s.fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
	return errno
}

// push gets the tx ring moving. A kernel that copies stops after a batch, and at
// any frame that the device refuses; what is left then waits for the next push.
func (s *socket) push() {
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
