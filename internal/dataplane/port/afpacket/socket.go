package afpacket

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// The rings are TPACKET_V2: version 3 holds frames back until a block fills.
const (
	receiveFrames = 4096
	sendFrames    = 512
	blockSize     = 128 << 10 // a ring is allocated in blocks of this many bytes

	// In the send ring, a struct virtio_net_hdr of 10 bytes lies between the slot's header and
	// the frame. Only its hdr_len field is set.
	headersLengthOffset, sendOffset = unix.SizeofTpacket2Hdr + 2, unix.SizeofTpacket2Hdr + 10
	// lookAhead is how many frames ahead the receive ring is prefetched.
	lookAhead = 8
	// frameOverhead is the most that the kernel puts in front of a received frame.
	frameOverhead = 96
)

// socket is an AF_PACKET socket with its receive and send rings. It serves one worker on one device.
type socket struct {
	fd      int
	mapping []byte // the memory of both rings
	rx, tx  ring
	missed  *atomic.Uint64 // the device's count of dropped frames
}

// ring is a packet ring that is shared with the kernel. It consists of slots of frameSize bytes,
// each with a header whose status says whether the kernel or the worker owns the slot.
type ring struct {
	memory    []byte // its size is a power of two
	frameSize int
	offset    int // of the current slot in memory
}

// current returns the header of the current slot, and the whole slot.
func (r *ring) current() (*unix.Tpacket2Hdr, []byte) {
	frame := r.memory[r.offset:][:r.frameSize]
	return (*unix.Tpacket2Hdr)(unsafe.Pointer(&frame[0])), frame
}

// prefetch starts to load the first three cache lines of the slot that is lookAhead slots away.
func (r *ring) prefetch() {
	frame := unsafe.Pointer(&r.memory[(r.offset+lookAhead*r.frameSize)&(len(r.memory)-1)])
	prefetch.Lines([]unsafe.Pointer{frame, unsafe.Add(frame, 64), unsafe.Add(frame, 128)})
}

// advance moves on to the next slot.
func (r *ring) advance() { r.offset = (r.offset + r.frameSize) & (len(r.memory) - 1) }

// openSocket opens a socket on an interface, with slots for frames of up to frameRoom bytes.
func openSocket(ifindex, frameRoom int, missed *atomic.Uint64) (*socket, error) {
	// Protocol 0 receives nothing until bind names the interface.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open packet socket: %w", err)
	}
	s := &socket{fd: fd, missed: missed}
	if err := s.configure(ifindex, 1<<bits.Len(uint(frameRoom+frameOverhead))); err != nil {
		return nil, errors.Join(fmt.Errorf("set up packet rings: %w", err), s.close())
	}
	return s, nil
}

// configure sets the socket's options, maps its rings, and binds it to the interface.
func (s *socket) configure(ifindex, frameSize int) (err error) {
	enable := func(name int) error { return unix.SetsockoptInt(s.fd, unix.SOL_PACKET, name, 1) }
	ringOf := func(name, frames int) error {
		return unix.SetsockoptTpacketReq(s.fd, unix.SOL_PACKET, name, &unix.TpacketReq{
			Block_size: blockSize, Block_nr: uint32(frames * frameSize / blockSize),
			Frame_size: uint32(frameSize), Frame_nr: uint32(frames),
		})
	}
	if err := errors.Join(
		unix.SetsockoptInt(s.fd, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V2),
		enable(unix.PACKET_QDISC_BYPASS),
		enable(unix.PACKET_IGNORE_OUTGOING),
		enable(unix.PACKET_LOSS), // a refused frame must not block the ring
		enable(unix.PACKET_VNET_HDR),
		ringOf(unix.PACKET_RX_RING, receiveFrames),
		ringOf(unix.PACKET_TX_RING, sendFrames),
	); err != nil {
		return err
	}
	s.mapping, err = unix.Mmap(s.fd, 0, (receiveFrames+sendFrames)*frameSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	s.rx = ring{memory: s.mapping[:receiveFrames*frameSize], frameSize: frameSize}
	s.tx = ring{memory: s.mapping[receiveFrames*frameSize:], frameSize: frameSize}
	everyProtocol := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL}) // in network byte order
	return unix.Bind(s.fd, &unix.SockaddrLinklayer{Protocol: everyProtocol, Ifindex: ifindex})
}

// fanOut makes the kernel spread an interface's frames over the sockets, by flow.
func fanOut(sockets []*socket) error {
	if len(sockets) == 1 {
		return nil
	}
	const mode = unix.PACKET_FANOUT_HASH << 16
	group := unix.PACKET_FANOUT_FLAG_UNIQUEID << 16 // the first socket has the kernel pick a number
	for _, s := range sockets {
		err := unix.SetsockoptInt(s.fd, unix.SOL_PACKET, unix.PACKET_FANOUT, mode|group)
		if err == nil {
			group, err = unix.GetsockoptInt(s.fd, unix.SOL_PACKET, unix.PACKET_FANOUT)
		}
		if err != nil {
			return fmt.Errorf("join fanout group: %w", err)
		}
		group &= 0xffff
	}
	return nil
}

func (s *socket) close() (err error) {
	if s.mapping != nil {
		err = unix.Munmap(s.mapping)
	}
	return errors.Join(err, unix.Close(s.fd))
}

// receive copies waiting frames into buffers from pool, and returns how many it put in packets.
// It counts frames that are truncated, too large or too short as missed.
func (s *socket) receive(pool *port.Pool, packets []port.Packet) (count int) {
	for range min(len(packets), pool.Available()) {
		header, slot := s.rx.current()
		status := atomic.LoadUint32(&header.Status)
		if status&unix.TP_STATUS_USER == 0 {
			break
		}
		s.rx.prefetch()
		packet, _ := pool.Allocate()
		if header.Snaplen < header.Len || int(header.Len) > len(packet.Room()) || header.Len < inet.EthernetSize {
			packets[count] = packet
			pool.Free(packets[count:][:1])
			s.missed.Add(1)
		} else {
			packet.Resize(copy(packet.Room(), slot[header.Mac:][:header.Len]))
			if status&unix.TP_STATUS_CSUMNOTREADY != 0 {
				finishChecksum(packet.Bytes())
			}
			if status&unix.TP_STATUS_VLAN_VALID != 0 {
				restoreTag(&packet, header.Vlan_tci)
			}
			packets[count] = packet
			count++
		}
		atomic.StoreUint32(&header.Status, unix.TP_STATUS_KERNEL)
		s.rx.advance()
	}
	return count
}

// restoreTag puts back the VLAN tag that the kernel took out of the frame.
func restoreTag(packet *port.Packet, tag uint16) {
	frame := packet.Prepend(inet.VLANTagSize)
	copy(frame, frame[inet.VLANTagSize:][:12])
	binary.BigEndian.PutUint32(frame[12:], inet.EtherTypeVLAN<<16|uint32(tag))
}

// finishChecksum completes a TCP or UDP checksum that a sender on a virtual link has left to
// checksum offload. The checksum field already holds the sum of the pseudo-header.
func finishChecksum(frame []byte) {
	var ip inet.IP
	if !ip.Parse(frame[inet.EthernetSize:]) {
		return
	}
	segment, field := ip.Payload(frame[inet.EthernetSize:]), 6 // the offset of UDP's checksum
	if ip.Protocol == inet.ProtocolTCP {
		field = 16
	} else if ip.Protocol != inet.ProtocolUDP {
		return
	}
	if len(segment) >= field+2 {
		binary.BigEndian.PutUint16(segment[field:], cmp.Or(inet.Sum(0).Add(segment).Checksum(), 0xffff))
	}
}

// send copies packets into the send ring until it is full, tells the kernel, and returns how many it copied.
func (s *socket) send(packets []port.Packet) (count int) {
	for _, packet := range packets {
		header, slot := s.tx.current()
		if atomic.LoadUint32(&header.Status) != unix.TP_STATUS_AVAILABLE {
			break
		}
		length := copy(slot[sendOffset:], packet.Bytes())
		// Declare the whole frame as headers. The kernel copies headers but only refers to the
		// rest, for which a veth would then allocate a page.
		binary.NativeEndian.PutUint16(slot[headersLengthOffset:], uint16(length))
		header.Len = uint32(sendOffset - unix.SizeofTpacket2Hdr + length)
		atomic.StoreUint32(&header.Status, unix.TP_STATUS_SEND_REQUEST)
		s.tx.advance()
		count++
	}
	// What the kernel does not take now stays in the ring for the next call.
	_, _, _ = unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
	return count
}
