package sim

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"go.uber.org/goleak"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A checker that cannot fail would make every drill worthless.
func TestTheCheckerCatchesEachKindOfWrongPacket(t *testing.T) {
	const index = 1
	profile := profileOf(index, "ipv4")
	for name, c := range map[string]struct {
		spoil            func(*arrival)
		times            int
		delivered, wrong uint64
	}{
		"nothing":            {func(*arrival) {}, 1, 1, 0},
		"duplicated":         {func(*arrival) {}, 2, 1, 1},
		"payload":            {func(a *arrival) { a.packet[len(a.packet)-1]++ }, 1, 0, 1},
		"truncated":          {func(a *arrival) { a.packet = a.packet[:60] }, 1, 0, 1},
		"hop limit":          {func(a *arrival) { setTTL(a.packet, inet.V4, arrivedTTL+1) }, 1, 0, 1},
		"another subscriber": {func(a *arrival) { a.header.TEID = downlinkTEID(0, 5) }, 1, 0, 1},
		"an earlier session": {func(a *arrival) { a.header.TEID-- }, 1, 0, 1},
		"base station":       {func(a *arrival) { a.outer.Destination.Lo++ }, 1, 0, 1},
		"QFI":                {func(a *arrival) { a.header.QFI++ }, 1, 0, 1},
		"no tunnel":          {func(a *arrival) { a.tunnelled = false }, 1, 0, 1},
	} {
		options := Options{Sessions: 2, Family: "ipv4", Size: "100"}
		load := &Load{options: options, subscribers: options.newSubscribers(), endpoint: &endpoint{}}
		load.subscribers[index].assignment = assignment{generation: 5, gateway: clusterAddress(inet.V4)}
		traffic := load.newTraffic()
		traffic.result.Sent = 1
		sent := probe{runID: traffic.runID, subscriber: index, size: 100, generation: 5}
		a := &arrival{
			packet:    sent.put(make([]byte, 100), &profile, arrivedTTL),
			tunnelled: true,
			intact:    true,
			outer:     inet.IP{Source: inet.AddrFrom(lab.GTPU[inet.V4]), Destination: profile.ran},
			header:    gtpu.Header{TEID: downlinkTEID(index, 5), QFI: profile.qfi, HasContainer: true},
		}
		c.spoil(a)
		for range c.times {
			traffic.check(a, 0)
		}
		if got := traffic.result; got.Delivered != c.delivered || got.Wrong != c.wrong {
			t.Errorf("%s: %+v", name, got.Tally)
		}
	}
}

func TestPercentiles(t *testing.T) {
	var h histogram
	for us := range 1000 {
		h.add(time.Duration(us+1) * time.Microsecond)
	}
	l := h.summary()
	for want, got := range map[float64]float64{500: l.P50, 900: l.P90, 990: l.P99, 1000: l.Max} {
		if got > want || got < 0.98*want {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}

// captures returns a pcap and a pcapng file of two tunnel packets, one of them link-local.
func captures(t testing.TB) [2][]byte {
	var pcapFile, ngFile bytes.Buffer
	pcap := pcapgo.NewWriter(&pcapFile)
	ng, err := pcapgo.NewNgWriter(&ngFile, layers.LinkTypeRaw)
	if err := errors.Join(err, pcap.WriteFileHeader(65535, layers.LinkTypeRaw)); err != nil {
		t.Fatal(err)
	}
	for _, source := range []uint32{0x0a000001, 0xa9fe0001} {
		packet := make([]byte, 80)
		message := inet.PutUDP(packet[inet.IPv4HeaderSize:], gtpu.Port, gtpu.Port).Payload()
		gtpu.PutGPDU(message, 1, 0, gtpu.Uplink)
		inet.PutIP(message[gtpu.MinHeaderSize:], inet.Addr4(source), inet.Addr4(0xc0000201), inet.ProtocolICMP, 0)
		inet.PutIP(packet, inet.Addr4(0x7f000001), inet.Addr4(0x7f000002), inet.ProtocolUDP, 0)
		info := gopacket.CaptureInfo{Timestamp: time.Unix(1, 0), CaptureLength: len(packet), Length: len(packet)}
		if err := errors.Join(pcap.WritePacket(info, packet), ng.WritePacket(info, packet), ng.Flush()); err != nil {
			t.Fatal(err)
		}
	}
	return [2][]byte{pcapFile.Bytes(), ngFile.Bytes()}
}

func TestReadCapture(t *testing.T) {
	for _, file := range captures(t) {
		c, err := ReadCapture(bytes.NewReader(file))
		if err != nil {
			t.Fatal(err)
		}
		if s := c.Summary(); s.Frames != 2 || s.UserPackets != 1 || len(s.Skipped) != 1 || c.ueAddresses()[0] != inet.Addr4(0x0a000001) {
			t.Errorf("%+v", s)
		}
		if _, err := ReadCapture(bytes.NewReader(file[:len(file)-9])); err == nil {
			t.Error("a truncated file was read without a word")
		}
	}
}

func FuzzReadCapture(f *testing.F) {
	for _, file := range captures(f) {
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		c, err := ReadCapture(bytes.NewReader(file))
		if err != nil {
			return
		}
		_, owners := c.deriveSessions(false)
		for i, owner := range owners {
			var ip inet.IP
			server := serverAddress(owner.ue.Family())
			if !ip.Parse(readdress(c.packets[i], owner.ue, server)) || ip.Source != owner.ue || ip.Destination != server {
				t.Fatalf("packet %d would go from %v to %v", i, ip.Source, ip.Destination)
			}
		}
	})
}
