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

// Phone is a UE with a real Linux network stack: a namespace whose only route leads to a TUN
// device. The Phone also acts as its base station, and relays the packets over GTP-U from the
// lab's namespace for base stations, "ran".
type Phone struct {
	Sessions []*api.Session

	byAddress      map[inet.Addr]*api.Session  // by UE address; an IPv6 address is keyed by its /64
	deleteSessions func(context.Context) error // removes the sessions from the cluster
	namespace      netns.NsHandle
	tun            *os.File
	baseStation    *net.UDPConn   // the GTP-U socket
	relays         sync.WaitGroup // relayUplink and relayDownlink
}

// AttachPhone adds an API session with wanted's addresses, base station and QFI, and returns a phone
// that uses it. Further sessions must have the same base station; the phone gets their addresses too.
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
	all := append([]*api.Session{wanted}, more...)
	firstTEID := 1 + rand.Uint32N(1<<31)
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
	return l.newPhone(deleteAll, added...)
}

// AttachPhoneOverPFCP is like AttachPhone, but has an SMF establish the session. The
// session's downlink tunnel must end at one of the addresses of the namespace "ran".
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
	return l.newPhone(func(ctx context.Context) error {
		_, err := control.Delete(ctx, s)
		return err
	}, described)
}

// newPhone starts a phone for sessions that exist. If it fails, it deletes them.
func (l *Lab) newPhone(deleteSessions func(context.Context) error, sessions ...*api.Session) (*Phone, error) {
	p := &Phone{Sessions: sessions, byAddress: map[inet.Addr]*api.Session{}, deleteSessions: deleteSessions, namespace: netns.None()}
	if err := p.start(l); err != nil {
		return nil, errors.Join(err, p.Detach())
	}
	return p, nil
}

// start opens the base station's socket and the TUN device, and relays between them.
func (p *Phone) start(l *Lab) error {
	if l.Direct { // a lab for benchmarks, with no router between "ran" and the node
		return errDirect
	}
	ran := netip.MustParseAddr(p.Sessions[0].Ran)
	if err := l.In("ran", func() (err error) {
		p.baseStation, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(ran, gtpu.Port)))
		return err
	}); err != nil {
		return fmt.Errorf("start the base station: %w", err)
	}
	_ = p.baseStation.SetReadBuffer(4 << 20) // if this fails, the smaller buffer only costs TCP some retransmissions
	if err := onOwnThread(p.createDevice); err != nil {
		return fmt.Errorf("create the phone's device: %w", err)
	}
	p.relays.Go(func() { p.relayUplink(netip.AddrPortFrom(GTPU[inet.AddrFrom(ran).Family()], gtpu.Port)) })
	p.relays.Go(p.relayDownlink)
	return nil
}

// createDevice moves the calling thread into a new namespace, and makes the TUN device there with the UEs' addresses.
func (p *Phone) createDevice() (err error) {
	p.namespace, err = netns.New()
	if err != nil {
		return err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	const device = "radio"
	request, _ := unix.NewIfreq(device)
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	hostErr := prepareHost(dualStack)
	err = errors.Join(hostErr, unix.IoctlIfreq(fd, unix.TUNSETIFF, request))
	p.tun = os.NewFile(uintptr(fd), device) // only an attached device can be polled
	for _, s := range p.Sessions {
		for _, text := range s.Ue {
			ue, _ := apiconv.ParseUE(text)
			p.byAddress[inet.AddrFrom(ue).UEPrefix()] = s // the IPv4 address, or the IPv6 /64
			if inet.AddrFrom(ue).Lo == 0 {
				ue = ue.Next() // a bare prefix: take its first host
			}
			everywhere := netip.PrefixFrom(ue, 0).Masked().String()
			err = errors.Join(err, configureDevice(device, netip.PrefixFrom(ue, ue.BitLen()).String()), setRoute(everywhere, device))
		}
	}
	return err
}

// sessionOf returns the session that has a UE's IPv4 address or IPv6 /64, or the first session if none has it.
func (p *Phone) sessionOf(a inet.Addr) *api.Session {
	return cmp.Or(p.byAddress[a.UEPrefix()], p.Sessions[0])
}

// relayUplink tunnels the phone's packets to the gateway, until the TUN device is closed.
func (p *Phone) relayUplink(gateway netip.AddrPort) {
	buffer := make([]byte, 2*MTU)
	for {
		size, err := p.tun.Read(buffer[gtpu.QFIHeaderSize:])
		if err != nil {
			return
		}
		var ip inet.IP
		isIP := ip.Parse(buffer[gtpu.QFIHeaderSize:][:size])
		// Link-local packets stay here: router solicitations are for an SMF, and the simulated SMF would not answer.
		if isIP && ip.Source.Routable() {
			s := p.sessionOf(ip.Source)
			message := buffer[gtpu.QFIHeaderSize-gtpu.GPDUHeaderSize(uint8(s.Qfi)) : gtpu.QFIHeaderSize+size]
			gtpu.PutGPDU(message, s.UplinkTeid, uint8(s.Qfi), gtpu.Uplink)
			_, _ = p.baseStation.WriteToUDPAddrPort(message, gateway) // a failed send is just a lost packet
		}
	}
}

// relayDownlink hands the phone the packets that arrive in its own tunnels, until the socket is closed.
func (p *Phone) relayDownlink() {
	buffer := make([]byte, 2*MTU)
	for {
		size, err := p.baseStation.Read(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		var header gtpu.Header
		err = header.Parse(buffer[:size])
		if err != nil || header.Type != gtpu.GPDU {
			continue
		}
		var ip inet.IP
		isIP := ip.Parse(header.Payload(buffer))
		if isIP && header.TEID == p.sessionOf(ip.Destination).DownlinkTeid {
			_, _ = p.tun.Write(header.Payload(buffer))
		}
	}
}

// In runs work in the phone's network namespace.
func (p *Phone) In(work func() error) error {
	return onOwnThread(func() error {
		if err := netns.Set(p.namespace); err != nil {
			return err
		}
		return work()
	})
}

// Detach deletes the phone's sessions, and then the phone.
func (p *Phone) Detach() error {
	ctx, cancel := context.WithTimeout(context.Background(), phoneCallTimeout)
	defer cancel()
	err := p.deleteSessions(ctx)
	if p.baseStation != nil {
		err = errors.Join(err, p.baseStation.Close())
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
