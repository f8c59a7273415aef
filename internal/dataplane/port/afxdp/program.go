package afxdp

import (
	"errors"
	"fmt"
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/dataplane/port/netdev"
)

// program is the XDP program that redirects each of a device's frames to the socket of its receive
// queue. Only file descriptors keep it attached, so it goes away with the process, however that ends.
type program struct {
	sockets    *ebpf.Map // an XSKMAP from queue index to socket
	attachment link.Link
	native     bool // whether the device's driver runs the program, before the kernel makes an sk_buff of the frame
}

// Permitted reports whether this process may use XDP. The root user of a user namespace may not.
func Permitted() bool {
	sockets, err := newSocketMap(1)
	return err == nil && sockets.Close() == nil
}

// newSocketMap creates an empty XSKMAP with one entry for each queue.
func newSocketMap(queues int) (*ebpf.Map, error) {
	sockets, err := ebpf.NewMap(&ebpf.MapSpec{Name: "bricks", Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: uint32(queues)})
	if errors.Is(err, os.ErrPermission) {
		err = unix.EPERM // the library's advice is for older kernels
	}
	return sockets, err
}

// attachProgram attaches a new program to an interface. It drops a queue's frames until register gives it a socket.
func attachProgram(to *netdev.Interface, queues int) (*program, error) {
	sockets, err := newSocketMap(queues)
	if err != nil {
		return nil, fmt.Errorf("make a map of XDP sockets: %w", err)
	}
	p := &program{sockets: sockets}
	if err := p.attach(to); err != nil {
		return nil, errors.Join(err, sockets.Close())
	}
	return p, nil
}

// attach loads the program, and attaches it in native mode or, failing that, in generic mode.
func (p *program) attach(to *netdev.Interface) error {
	const queueIndexOffset, drop = 16, 1 // in struct xdp_md; XDP_DROP
	code, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "bricks", Type: ebpf.XDP, Instructions: asm.Instructions{
		// return bpf_redirect_map(sockets, frame->rx_queue_index, XDP_DROP)
		asm.LoadMem(asm.R2, asm.R1, queueIndexOffset, asm.Word),
		asm.LoadMapPtr(asm.R1, p.sockets.FD()),
		asm.Mov.Imm(asm.R3, drop),
		asm.FnRedirectMap.Call(),
		asm.Return(),
	}})
	if err != nil {
		return fmt.Errorf("load the XDP program: %w", err)
	}
	defer code.Close()
	options := link.XDPOptions{Program: code, Interface: to.Index, Flags: link.XDPDriverMode}
	p.attachment, err = link.AttachXDP(options)
	p.native = err == nil
	if !p.native {
		options.Flags = link.XDPGenericMode
		p.attachment, err = link.AttachXDP(options)
	}
	switch {
	case errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EEXIST):
		return fmt.Errorf("it has an XDP program already; stop whatever uses it, or run `ip link set %s xdp off`", to.Name)
	case err != nil:
		return fmt.Errorf("attach the XDP program, which takes Linux 5.9: %w", err)
	}
	return nil
}

// register makes the program redirect a receive queue's frames to s.
func (p *program) register(queue int, s *socket) error {
	return p.sockets.Put(uint32(queue), uint32(s.fd))
}

func (p *program) close() error { return errors.Join(p.attachment.Close(), p.sockets.Close()) }
