package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/client"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/internal/smf"
)

const phoneCallTimeout = 10 * time.Second

// Phone is a subscriber with a Linux stack: a namespace whose only way out is a
// TUN device, which a base station in ran tunnels to the cluster.
type Phone struct {
	Session *api.Session

	deleteSession func(context.Context) error
	namespace     netns.NsHandle
	tun           *os.File
	station       *net.UDPConn
	relays        sync.WaitGroup
}

// AttachPhone adds a session from wanted's addresses, base station and QFI.
func (l *Lab) AttachPhone(ctx context.Context, wanted *api.Session) (*Phone, error) {
	cluster, err := Connect(l)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, phoneCallTimeout)
	defer cancel()
	wanted.DownlinkTeid = 1 + rand.Uint32N(1<<31)
	added, err := cluster.AddSession(ctx, &api.AddSessionRequest{RequestId: client.RequestID(), Session: wanted})
	if err != nil {
		cluster.Close()
		return nil, err
	}
	return l.switchOn(added, func(ctx context.Context) error {
		defer cluster.Close()
		_, err := cluster.DeleteSession(ctx, &api.DeleteSessionRequest{RequestId: client.RequestID(), Id: added.Id})
		return err
	})
}

// AttachPhoneOverPFCP has an SMF establish the session, whose downlink tunnel must be
// at one of ran's addresses.
func (l *Lab) AttachPhoneOverPFCP(ctx context.Context, control *smf.Client, s *smf.Session) (*Phone, error) {
	if !s.Downlink.IsValid() {
		return nil, errors.New("the phone's session needs a downlink tunnel")
	}
	if _, err := control.Establish(ctx, s); err != nil {
		return nil, err
	}
	described := &api.Session{
		Ran: cmp.Or(s.Downlink.V4, s.Downlink.V6).String(), UplinkTeid: s.Uplink.TEID, DownlinkTeid: s.Downlink.TEID, Qfi: uint32(s.QFI),
	}
	for _, address := range []netip.Addr{s.IPv4, s.IPv6} {
		if address.IsValid() {
			described.Ue = append(described.Ue, address.String())
		}
	}
	return l.switchOn(described, func(ctx context.Context) error {
		_, err := control.Delete(ctx, s)
		return err
	})
}

func (l *Lab) switchOn(s *api.Session, deleteSession func(context.Context) error) (*Phone, error) {
	p := &Phone{Session: s, deleteSession: deleteSession, namespace: netns.None()}
	if err := p.start(l); err != nil {
		return nil, errors.Join(err, p.Detach())
	}
	return p, nil
}

func (p *Phone) start(l *Lab) error {
	if l.Direct {
		return errDirect
	}
	ran := netip.MustParseAddr(p.Session.Ran)
	if err := l.In("ran", func() (err error) {
		p.station, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(ran, gtpu.Port)))
		return err
	}); err != nil {
		return fmt.Errorf("start the base station: %w", err)
	}
	_ = p.station.SetReadBuffer(4 << 20) // a smaller one only costs TCP some retransmissions
	if err := onOwnThread(p.createDevice); err != nil {
		return fmt.Errorf("create the phone's device: %w", err)
	}
	p.relays.Go(func() { p.relayUplink(netip.AddrPortFrom(GTPU[inet.AddrFrom(ran).Family()], gtpu.Port)) })
	p.relays.Go(p.relayDownlink)
	return nil
}

func (p *Phone) createDevice() (err error) {
	if p.namespace, err = netns.New(); err != nil {
		return err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	const device = "radio"
	request, _ := unix.NewIfreq(device)
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	err = errors.Join(prepareHost(true), unix.IoctlIfreq(fd, unix.TUNSETIFF, request))
	p.tun = os.NewFile(uintptr(fd), device) // only an attached device can be polled
	for _, text := range p.Session.Ue {
		ue, _ := session.ParseUE(text)
		if inet.AddrFrom(ue).Lo == 0 {
			ue = ue.Next() // a bare prefix: take its first host
		}
		everywhere := netip.PrefixFrom(ue, 0).Masked().String()
		err = errors.Join(err, configure(device, netip.PrefixFrom(ue, ue.BitLen()).String()), route(everywhere, device))
	}
	return err
}

func (p *Phone) relayUplink(gateway netip.AddrPort) {
	qfi := uint8(p.Session.Qfi)
	buffer, headerSize := make([]byte, 2*MTU), gtpu.GPDUHeaderSize(qfi)
	for {
		size, err := p.tun.Read(buffer[headerSize:])
		if err != nil {
			return
		}
		// A phone's router solicitations are for an SMF, and ours would not answer.
		if ip := (inet.IP{}); ip.Parse(buffer[headerSize:][:size]) && ip.Source.Routable() {
			gtpu.PutGPDU(buffer[:headerSize+size], p.Session.UplinkTeid, qfi, gtpu.Uplink)
			_, _ = p.station.WriteToUDPAddrPort(buffer[:headerSize+size], gateway) // radio is lossy too
		}
	}
}

func (p *Phone) relayDownlink() {
	buffer := make([]byte, 2*MTU)
	for {
		size, err := p.station.Read(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if header := (gtpu.Header{}); header.Parse(buffer[:size]) == nil && header.Type == gtpu.GPDU &&
			header.TEID == p.Session.DownlinkTeid {
			_, _ = p.tun.Write(header.Payload(buffer))
		}
	}
}

// In runs work on the phone.
func (p *Phone) In(work func() error) error {
	return onOwnThread(func() error {
		if err := netns.Set(p.namespace); err != nil {
			return err
		}
		return work()
	})
}

// Detach deletes the session and the phone.
func (p *Phone) Detach() error {
	ctx, cancel := context.WithTimeout(context.Background(), phoneCallTimeout)
	defer cancel()
	err := p.deleteSession(ctx)
	if p.station != nil {
		err = errors.Join(err, p.station.Close())
	}
	if p.tun != nil {
		err = errors.Join(err, p.tun.Close())
	}
	p.relays.Wait()
	if p.namespace.IsOpen() {
		err = errors.Join(err, p.namespace.Close())
	}
	return err
}
