package afxdp

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/internal/dataplane/port"
)

// The kernel accepts buffers of half a page or a whole page.
const smallBuffer, largeBuffer = 2048, 4096

// bufferSizeFor returns the smallest buffer size that holds the configuration's largest frame.
func bufferSizeFor(config port.Config) (int, error) {
	needed := unix.XDP_PACKET_HEADROOM + config.FrameRoom()
	if needed <= smallBuffer {
		return smallBuffer, nil
	}
	if needed <= largeBuffer {
		return largeBuffer, nil
	}
	return 0, fmt.Errorf("afxdp takes an MTU of up to %d; lower it, or use another driver", config.MTU()-(needed-largeBuffer))
}

// buffersFor returns the number of buffers that one worker needs: enough to fill the rings
// of all its sockets, and port.PoolSize more for the worker itself.
func buffersFor(devices int) int { return devices*(receiveBuffers+sendBuffers) + port.PoolSize }

// LockedMemory returns the number of bytes that count against RLIMIT_MEMLOCK without CAP_IPC_LOCK:
// each worker's buffers, once for each device.
func LockedMemory(config port.Config) (int, error) {
	bufferSize, err := bufferSizeFor(config)
	return config.Queues * len(config.Devices) * buffersFor(len(config.Devices)) * bufferSize, err
}

// queue implements [port.Queue] with one worker's buffers and sockets. In the rings, a
// packet's address is its offset in memory.
type queue struct {
	port.Pool                       // the buffers that neither the kernel nor the worker is using
	memory     *hugemem.Array[byte] // the UMEM: all of the buffers
	bufferSize uint64
	sockets    []*socket                         // by device
	pollFDs    []unix.PollFd                     // the same sockets, for Wait
	toPrefetch [2 * port.MaxBurst]unsafe.Pointer // scratch space for Receive
}

// newQueue allocates a worker's buffers. The queue has no sockets yet.
func newQueue(devices, bufferSize int) *queue {
	buffers := make([]port.Packet, buffersFor(devices))
	q := &queue{memory: hugemem.New[byte](len(buffers) * bufferSize), bufferSize: uint64(bufferSize)}
	for i := range buffers {
		buffers[i] = q.packetAt(uint64(i*bufferSize), 0)
	}
	q.Free(buffers)
	return q
}

// addSocket opens a socket on the interface's queue with the given index, and lends it receive buffers.
func (q *queue) addSocket(ifindex, index int, native bool) (*socket, error) {
	s, err := openSocket(q.memory.Items, int(q.bufferSize))
	if err != nil {
		return nil, err
	}
	q.refill(s)
	if err := s.bind(ifindex, index, native); err != nil {
		return nil, errors.Join(err, s.close())
	}
	q.sockets = append(q.sockets, s)
	q.pollFDs = append(q.pollFDs, unix.PollFd{Fd: int32(s.fd), Events: unix.POLLIN})
	return s, nil
}

// packetAt returns the packet at an address from one of the rings.
func (q *queue) packetAt(address uint64, length uint32) port.Packet {
	const offsetShift = 48 // in unaligned mode, the top 16 bits hold a received packet's offset in its buffer
	address = address&(1<<offsetShift-1) + address>>offsetShift
	headroom := address & (q.bufferSize - 1)
	return port.PacketIn(q.memory.Items[address-headroom:][:q.bufferSize], int(headroom), int(length))
}

// addressOf returns a packet's address as the rings take it.
func (q *queue) addressOf(packet port.Packet) uint64 {
	return uint64(uintptr(packet.Start()) - uintptr(unsafe.Pointer(unsafe.SliceData(q.memory.Items))))
}

// Receive implements [port.Queue]. It takes frames from the socket's RX ring, and does not copy them. If there are
// none, it uses the idle moment to flush what an earlier Send left in the TX ring.
func (q *queue) Receive(from port.ID, packets []port.Packet) int {
	s := q.sockets[from]
	count := min(s.rx.ready(), len(packets), port.MaxBurst)
	if count > 0 {
		for i := range count {
			frame := s.rx.advance()
			packets[i] = q.packetAt(frame.Addr, frame.Len)
			// Another core or the device wrote the frame, and a tunnel's headers reach into a second cache line.
			q.toPrefetch[2*i], q.toPrefetch[2*i+1] = packets[i].Start(), unsafe.Add(packets[i].Start(), 64)
		}
		prefetch.Lines(q.toPrefetch[:2*count])
		s.rx.consumer.Store(s.rx.next)
		s.receiving -= count // the number of buffers lent to the kernel for receiving
	} else {
		s.flushTx()
		if s.fill.needsWakeup() {
			_ = s.wake(unix.SYS_RECVFROM) // the next poll tries again
		}
	}
	if s.receiving < receiveBuffers {
		q.refill(s)
	}
	return count
}

// refill lends free buffers to the kernel through the socket's fill ring, until it has receiveBuffers of them.
func (q *queue) refill(s *socket) {
	for range min(receiveBuffers-s.receiving, q.Available()) {
		packet, _ := q.Allocate()
		*s.fill.advance() = q.addressOf(packet) &^ (q.bufferSize - 1)
		s.receiving++
	}
	s.fill.producer.Store(s.fill.next)
}

// Send implements [port.Queue]. It puts as many packets as have room on the socket's TX ring, and returns that number.
// It frees the rest.
func (q *queue) Send(to port.ID, packets []port.Packet) int {
	s := q.sockets[to]
	q.reclaim(s)
	count := min(len(packets), sendBuffers-s.sending)
	for _, packet := range packets[:count] {
		*s.tx.advance() = unix.XDPDesc{Addr: q.addressOf(packet), Len: uint32(packet.Len())}
	}
	s.sending += count // the number of buffers lent to the kernel for sending
	s.tx.producer.Store(s.tx.next)
	s.flushTx()
	q.Free(packets[count:])
	return count
}

// reclaim takes back the buffers that have been sent.
func (q *queue) reclaim(s *socket) {
	count := s.completion.ready()
	for range count {
		q.Free([]port.Packet{q.packetAt(*s.completion.advance(), 0)})
	}
	s.sending -= count
	s.completion.consumer.Store(s.completion.next)
}

// Wait implements [port.Queue]. It sleeps until one of the sockets has a frame, or the timeout passes.
func (q *queue) Wait(timeout time.Duration) {
	limit := unix.NsecToTimespec(int64(timeout))
	_, _ = unix.Ppoll(q.pollFDs, &limit, nil) // an interrupted wait is only a short one
}
