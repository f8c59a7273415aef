package bench

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"time"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/dataplane"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/port"
	"github.com/bricks/bricks/internal/port/mem"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

const (
	packetSize      = 64 // the subscriber's IP packet
	qfi             = 9
	tunnelSize      = inet.IPv4HeaderSize + inet.UDPHeaderSize + gtpu.QFIHeaderSize
	packetsPerRound = 4 << 20
	slots           = 4 // all on the one node, so that the GPT is as wide as for four
	shards          = 8

	nodeMAC, routerMAC inet.MAC = 0x02_00_00_00_00_01, 0x02_00_00_00_00_02
)

// These exist only in this process's memory.
var (
	gatewayAddress = netip.MustParseAddr("198.18.0.1")
	ranAddress     = netip.MustParseAddr("198.18.1.2")
	server         = inet.AddrFrom(netip.MustParseAddr("198.18.2.2")).Uint32()
)

// PipelineRow is the median rate of one direction.
type PipelineRow struct {
	Direction string  `json:"direction"`
	Sessions  int     `json:"sessions"`
	PerSecond float64 `json:"per_second"`
	Slowest   float64 `json:"slowest"`
	Fastest   float64 `json:"fastest"`
	// Ratio is to the rate at which the same driver passes the same frames on untouched.
	Ratio       float64 `json:"ratio"`
	Allocations uint64  `json:"allocations"`
}

// rig is one node's data plane, whose worker the benchmark polls itself.
type rig struct {
	devices [2]*mem.Device
	driver  *mem.Driver
	worker  *dataplane.Worker
	order   []uint32                 // the subscribers' addresses, shuffled
	bursts  [2][port.MaxBurst][]byte // by the link that they come in on
	sent    []port.Packet            // by the last poll; intact until the next
	right   int
}

// Pipeline measures a node that handles every packet itself, with sessions that are
// counted, policed and marked with a QFI. The clock runs from receiving a burst
// to having sent it; making the frames and checking them is the tester's work.
func Pipeline(ctx context.Context, sessions, rounds int, step func()) ([]PipelineRow, error) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	r, err := newRig(sessions)
	if err != nil {
		return nil, err
	}
	rows := []PipelineRow{{Direction: "uplink", Sessions: sessions}, {Direction: "downlink", Sessions: sessions}}
	var rates, bare [2][]float64
	runtime.GC()
	for range rounds {
		for link := range rows {
			id, queue, burst := port.ID(link), r.driver.Queue(0), make([]port.Packet, port.MaxBurst)
			rate, _ := r.run(id, func() { queue.Send(1-id, burst[:queue.Receive(id, burst)]) })
			bare[link] = append(bare[link], rate)

			rate, allocations := r.run(id, func() { r.worker.Poll() })
			if r.right != packetsPerRound || ctx.Err() != nil {
				return nil, cmp.Or(
					ctx.Err(),
					fmt.Errorf("%s: only %d of %d packets came out right", rows[link].Direction, r.right, packetsPerRound),
				)
			}
			rates[link], rows[link].Allocations = append(rates[link], rate), rows[link].Allocations+allocations
		}
		step()
	}
	for link := range rows {
		row := &rows[link]
		row.PerSecond, row.Slowest, row.Fastest = median(rates[link]), slices.Min(rates[link]), slices.Max(rates[link])
		row.Ratio = medianRatio(rates[link], bare[link])
	}
	return rows, nil
}

func (r *rig) run(link port.ID, poll func()) (perSecond float64, allocations uint64) {
	var before, after runtime.MemStats
	var elapsed time.Duration
	burst, rest, epoch := r.bursts[link][:], r.order, time.Now()
	r.right = 0
	runtime.ReadMemStats(&before)
	for range packetsPerRound / port.MaxBurst {
		if len(rest) < len(burst) {
			rest = r.order
		}
		for i := range burst {
			address(burst[i], link, rest[i])
		}
		r.devices[link].Deliver(0, burst...)
		r.sent = r.sent[:0]
		begun := time.Since(epoch)
		poll()
		elapsed += time.Since(epoch) - begun
		r.check(1-link, rest[:len(burst)])
		rest = rest[len(burst):]
	}
	runtime.ReadMemStats(&after)
	return packetsPerRound / elapsed.Seconds(), after.Mallocs - before.Mallocs
}

func ueOf(index int) inet.Addr { return inet.Addr4(10<<24 + uint32(index) + 1) }

func newRig(sessions int) (*rig, error) {
	tables, err := fillTables(sessions)
	if err != nil {
		return nil, err
	}
	r := &rig{sent: make([]port.Packet, 0, 4*port.MaxBurst)}
	for link := range r.devices {
		r.devices[link] = &mem.Device{MAC: nodeMAC, Wire: func(frames []port.Packet) { r.sent = append(r.sent, frames...) }}
	}
	config := port.Config{Queues: 1, Devices: []port.Device{{Name: "access"}, {Name: "core"}}}
	if r.driver, err = mem.Open(config, map[string]*mem.Device{"access": r.devices[0], "core": r.devices[1]}); err != nil {
		return nil, err
	}
	var links []dataplane.LinkConfig
	for link, device := range r.devices {
		router := netip.AddrFrom4([4]byte{198, 18, byte(10 + 10*link), 1})
		links = append(
			links,
			dataplane.LinkConfig{MTU: 1500, Addresses: []netip.Prefix{netip.PrefixFrom(router.Next(), 24)}, Gateways: []netip.Addr{router}},
		)
		announcement := make([]byte, 64)
		_, to, etherType := inet.Discovery{Target: inet.AddrFrom(router), MAC: routerMAC}.Put(announcement[inet.EthernetSize:])
		inet.Ethernet{Destination: to, Source: routerMAC, Type: etherType}.Put(announcement[:inet.EthernetSize])
		device.Deliver(0, announcement)
	}
	ready := failover.Condition{CaughtUp: true, Slots: failover.SlotSet{}.Not()}
	plane := dataplane.New(
		dataplane.Config{Driver: r.driver, Links: links, Workers: 1, Tables: tables, Condition: func() failover.Condition { return ready }},
		dataplane.Cluster{
			Layout: failover.Layout{
				Members:  1,
				Holders:  slices.Repeat([][]failover.Node{{0}}, slots),
				Interval: 5 * time.Millisecond,
				Timeout:  25 * time.Millisecond,
			},
			GTPU: []netip.Addr{gatewayAddress},
		})
	for r.worker = plane.Worker(0); plane.View().Uses == 0; {
		r.worker.Poll()
	}
	r.makeFrames(sessions)
	return r, nil
}

func fillTables(sessions int) (*dataplane.Tables, error) {
	table, err := setsep.NewTable(shards)
	if err != nil {
		return nil, err
	}
	tables, err := dataplane.NewTables(hasher, table)
	var entries [shards][]gpt.Entry
	for i := 0; i < sessions && err == nil; i++ {
		const kbps = 1 << 30 // so that the policer runs, and lets everything through
		ue, slot := ueOf(i), uint8(i%slots)
		err = tables.Install(dataplane.Identity{ID: uint64(i), Slot: slot}, func() (*session.Session, error) {
			return session.FromAPI(&api.Session{
				Ue: []string{ue.String()}, Ran: ranAddress.String(), UplinkTeid: ue.Uint32(), DownlinkTeid: ^ue.Uint32(),
				Qfi: qfi, MaxUplinkKbps: kbps, MaxDownlinkKbps: kbps,
			})
		})
		for _, key := range []keyhash.Key{session.AddressKey(ue), session.TunnelKey(ue.Uint32())} {
			hash := hasher.Sum(key)
			entries[hash.Part(shards)] = append(entries[hash.Part(shards)], gpt.Entry{Hash: hash, Value: gpt.Value(slot)})
		}
	}
	for shard := 0; shard < shards && err == nil; shard++ {
		var builder *setsep.Builder
		if builder, err = setsep.Build(shards, 2, entries[shard]); err == nil {
			err = table.Apply(shard, builder.Flush())
		}
	}
	return tables, err
}

var frameSizes = [2]int{dataplane.Access: inet.EthernetSize + tunnelSize + packetSize, dataplane.Core: inet.EthernetSize + packetSize}

const teidOffset = inet.EthernetSize + inet.IPv4HeaderSize + inet.UDPHeaderSize + 4

func (r *rig) makeFrames(sessions int) {
	for len(r.order) < port.MaxBurst {
		for _, index := range rand.Perm(sessions) {
			r.order = append(r.order, ueOf(index).Uint32())
		}
	}
	for link, size := range frameSizes {
		for i := range r.bursts[link] {
			frame := make([]byte, size)
			inet.Ethernet{Destination: nodeMAC, Source: routerMAC, Type: inet.EtherTypeIPv4}.Put(frame[:inet.EthernetSize])
			if outer := frame[inet.EthernetSize:]; port.ID(link) == dataplane.Access {
				gtpu.PutGPDU(inet.PutUDP(outer[inet.IPv4HeaderSize:], gtpu.Port, gtpu.Port).Payload(), 0, qfi, gtpu.Uplink)
				inet.PutIP(outer, inet.AddrFrom(ranAddress), inet.AddrFrom(gatewayAddress), inet.ProtocolUDP, 0)
			}
			inet.PutUDP(frame[size-packetSize+inet.IPv4HeaderSize:], 9000, 9000)
			r.bursts[link][i] = frame
		}
	}
}

// address makes a frame a subscriber's. Its uplink TEID is its address.
func address(frame []byte, link port.ID, ue uint32) {
	inner := (*inet.PlainIPv4)(frame[len(frame)-packetSize:])
	if link == dataplane.Core {
		inner.Put(server, ue, inet.ProtocolUDP, packetSize, 0)
		return
	}
	inner.Put(ue, server, inet.ProtocolUDP, packetSize, 0)
	binary.BigEndian.PutUint32(frame[teidOffset:], ue)
}

// check counts the frames that have the right size, subscriber, hop limit and tunnel.
func (r *rig) check(link port.ID, expected []uint32) {
	for _, packet := range r.sent {
		frame := packet.Bytes()
		if len(frame) != frameSizes[link] || len(expected) == 0 {
			continue // ARP
		}
		inner, ue := (*inet.PlainIPv4)(frame[len(frame)-packetSize:]), expected[0]
		if inner.Source()^inner.Destination() == ue^server && inner.TTL() == inet.DefaultTTL-1 &&
			(link == dataplane.Core || binary.BigEndian.Uint32(frame[teidOffset:]) == ^ue) {
			r.right++
		}
		expected = expected[1:]
	}
}
