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
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/smf"
)

const phoneCallTimeout = 10 * time.Second

// Phone is a subscriber with a Linux stack: a namespace whose only way out is a
// TUN device, which a base station in ran tunnels to the cluster.
type Phone struct {
	Sessions []*api.Session

	byAddress     map[inet.Addr]*api.Session // an IPv6 one by its /64
	deleteSession func(context.Context) error
	namespace     netns.NsHandle
	tun           *os.File
	station       *net.UDPConn
	relays        sync.WaitGroup
}

// AttachPhone adds a session from wanted's addresses, base station and QFI. With more, at the
// same base station, the phone stands for as many subscribers.
func (l *Lab) AttachPhone(ctx context.Context, wanted *api.Session, more ...*api.Session) (*Phone, error) {
	cluster, err := Connect(l)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, phoneCallTimeout)
	defer cancel()
	var added []*api.Session
	deleteAll := func(ctx context.Context) error {
		defer cluster.Close()
		return cluster.Bulk(ctx, len(added), func(i int) *api.Write { return client.Delete(added[i].Id) },
			func(_ int, result *api.WriteResult) error { return client.Err(result) })
	}
	all, firstTEID := append([]*api.Session{wanted}, more...), 1+rand.Uint32N(1<<31)
	err = cluster.Bulk(ctx, len(all), func(i int) *api.Write {
		all[i].DownlinkTeid = firstTEID + uint32(i)
		return client.Add(all[i])
	}, func(_ int, result *api.WriteResult) error {
		if result.Session != nil {
			added = append(added, result.Session)
		}
		return client.Err(result)
	})
	if err != nil {
		return nil, errors.Join(err, deleteAll(ctx))
	}
	return l.switchOn(deleteAll, added...)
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
	return l.switchOn(func(ctx context.Context) error {
		_, err := control.Delete(ctx, s)
		return err
	}, described)
}

func (l *Lab) switchOn(deleteSession func(context.Context) error, sessions ...*api.Session) (*Phone, error) {
	p := &Phone{Sessions: sessions, byAddress: map[inet.Addr]*api.Session{}, deleteSession: deleteSession, namespace: netns.None()}
	if err := p.start(l); err != nil {
		return nil, errors.Join(err, p.Detach())
	}
	return p, nil
}

func (p *Phone) start(l *Lab) error {
	if l.Direct {
		return errDirect
	}
	ran := netip.MustParseAddr(p.Sessions[0].Ran)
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
	for _, s := range p.Sessions {
		for _, text := range s.Ue {
			ue, _ := apiconv.ParseUE(text)
			if p.byAddress[inet.AddrFrom(ue).Device()] = s; inet.AddrFrom(ue).Lo == 0 {
				ue = ue.Next() // a bare prefix: take its first host
			}
			everywhere := netip.PrefixFrom(ue, 0).Masked().String()
			err = errors.Join(err, configure(device, netip.PrefixFrom(ue, ue.BitLen()).String()), route(everywhere, device))
		}
	}
	return err
}

// sessionOf takes an address that is nobody's for the first session's.
func (p *Phone) sessionOf(a inet.Addr) *api.Session {
	return cmp.Or(p.byAddress[a.Device()], p.Sessions[0])
}

func (p *Phone) relayUplink(gateway netip.AddrPort) {
	buffer := make([]byte, 2*MTU)
	for {
		size, err := p.tun.Read(buffer[gtpu.QFIHeaderSize:])
		if err != nil {
			return
		}
		// A phone's router solicitations are for an SMF, and ours would not answer.
		if ip := (inet.IP{}); ip.Parse(buffer[gtpu.QFIHeaderSize:][:size]) && ip.Source.Routable() {
			s := p.sessionOf(ip.Source)
			message := buffer[gtpu.QFIHeaderSize-gtpu.GPDUHeaderSize(uint8(s.Qfi)) : gtpu.QFIHeaderSize+size]
			gtpu.PutGPDU(message, s.UplinkTeid, uint8(s.Qfi), gtpu.Uplink)
			_, _ = p.station.WriteToUDPAddrPort(message, gateway) // radio is lossy too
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
		var header gtpu.Header
		var ip inet.IP
		if header.Parse(buffer[:size]) == nil && header.Type == gtpu.GPDU && ip.Parse(header.Payload(buffer)) &&
			header.TEID == p.sessionOf(ip.Destination).DownlinkTeid {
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
