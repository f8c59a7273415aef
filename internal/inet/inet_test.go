package inet

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"github.com/bricks/bricks/internal/testbed/testseed"
)

func addr(text string) Addr { return AddrFrom(netip.MustParseAddr(text)) }

// referenceChecksum is RFC 1071 word for word.
func referenceChecksum(b []byte) uint16 {
	sum := 0
	for i, octet := range b {
		sum += int(octet) << (8 - i%2*8)
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

func TestChecksumsAgreeWithTheRFC(t *testing.T) {
	random := testseed.Rand(t)
	for round := range 20_000 {
		b := bytes.Repeat([]byte{0xff}, IPv4HeaderSize+random.IntN(200))
		for i := round % 3 * 40; i < len(b); i++ { // runs of ones make carries
			b[i] = byte(random.Uint32())
		}
		if got, want := Sum(0).Add(b).Checksum(), referenceChecksum(b); got != want {
			t.Fatalf("% x: got %04x, want %04x", b, got, want)
		}
		header := (*SimpleIPv4)(b)
		header.Put(random.Uint32(), random.Uint32(), byte(round), len(b), uint16(random.Uint32()))
		for range 3 {
			written := be.Uint16(header[10:])
			SetIPv4Checksum(header[:])
			if !header.IsSimple() || !header.ChecksumOK() || referenceChecksum(header[:]) != 0 || be.Uint16(header[10:]) != written {
				t.Fatalf("% x had the checksum %04x", header, written)
			}
			header.DecrementTTL()
		}
	}
}

func TestAddressesAgreeWithNetip(t *testing.T) {
	texts := []string{
		"0.1.2.3", "10.0.0.1", "127.0.0.1", "169.254.1.1", "198.18.0.1", "223.255.255.255", "224.0.0.1", "255.255.255.255",
		"::", "::1", "2001:db8::1", "2001:db8:0:1::1", "fd00::1", "fe80::1", "febf::1", "ff02::1",
	}
	for _, text := range texts {
		a := netip.MustParseAddr(text)
		if want := a.IsGlobalUnicast() && text != "0.1.2.3"; addr(text).Routable() != want || addr(text).Netip() != a {
			t.Errorf("%v: Routable is not %v, or it converts to %v", a, want, addr(text))
		}
		for bits := 1; bits <= a.BitLen(); bits++ {
			prefix := PrefixFrom(netip.PrefixFrom(a, bits))
			for _, other := range texts {
				b := netip.MustParseAddr(other)
				if b.Is4() == a.Is4() && prefix.Contains(addr(other)) != netip.PrefixFrom(a, bits).Contains(b) {
					t.Errorf("%v/%d is wrong about %v", a, bits, b)
				}
			}
		}
	}
}

func TestClampMSS(t *testing.T) {
	for name, c := range map[string]struct{ options, want []byte }{
		"first":          {[]byte{2, 4, 0x05, 0xb4}, []byte{2, 4, 0x05, 0x00}},
		"at an odd byte": {[]byte{1, 2, 4, 0x05, 0xb4, 1, 1, 1}, []byte{1, 2, 4, 0x05, 0x00, 1, 1, 1}},
		"small already":  {[]byte{2, 4, 0x02, 0x18}, []byte{2, 4, 0x02, 0x18}},
		"after the end":  {[]byte{0, 2, 4, 0x05, 0xb4, 0, 0, 0}, []byte{0, 2, 4, 0x05, 0xb4, 0, 0, 0}},
		"zero length":    {[]byte{8, 0, 2, 4, 0x05, 0xb4, 0, 0}, []byte{8, 0, 2, 4, 0x05, 0xb4, 0, 0}},
	} {
		syn := append(make([]byte, TCPHeaderSize), c.options...)
		syn[12], syn[13] = byte(len(syn)/4<<4), 0x02
		be.PutUint16(syn[16:], referenceChecksum(syn))
		ClampMSS(syn, 0x500)
		if !bytes.Equal(syn[TCPHeaderSize:], c.want) || referenceChecksum(syn) != 0 {
			t.Errorf("%s: got % x", name, syn)
		}
	}
}

func TestFragmentsComeTogetherInAnyOrder(t *testing.T) {
	random, r := testseed.Rand(t), NewReassembler(4, 4000, time.Second)
	for round := range 500 {
		ends := [][2]Addr{{addr("192.0.2.1"), addr("192.0.2.2")}, {addr("2001:db8::1"), addr("2001:db8::2")}}[round%2]
		packet := make([]byte, 1300+random.IntN(2500))
		for i := range packet {
			packet[i] = byte(random.Uint32())
		}
		PutIP(packet, ends[0], ends[1], ProtocolUDP, uint16(round))
		var fragments [][]byte
		mtu := 600 + random.IntN(680)
		for fragmenter := NewFragmenter(packet, mtu, uint32(round)); !fragmenter.Done(); {
			b := make([]byte, mtu)
			fragments = append(fragments, b[:fragmenter.Next(b)])
		}
		var whole []byte
		for _, i := range random.Perm(len(fragments)) {
			var ip IP
			if !ip.Parse(fragments[i]) || whole != nil {
				t.Fatalf("fragment %d does not parse, or came after the end", i)
			}
			whole, _ = r.Add(ip.Piece(fragments[i]), ip.Payload(fragments[i]), 0)
		}
		if !bytes.Equal(whole, packet[ends[0].Family().HeaderSize():]) {
			t.Fatalf("round %d: the payload differs", round)
		}
	}
}

func TestReassemblerLimits(t *testing.T) {
	r := NewReassembler(2, 100, time.Second)
	add := func(id uint32, offset, size int, more bool) (complete, ok bool) {
		whole, ok := r.Add(Piece{Datagram{ID: id}, offset, more}, make([]byte, size), 0)
		return whole != nil, ok
	}
	add(1, 0, 16, true)
	if _, ok := add(1, 8, 16, false); ok {
		t.Error("an overlap was accepted")
	}
	if _, ok := add(2, 96, 8, false); ok {
		t.Error("an oversize datagram was accepted")
	}
	add(3, 32, 8, true)
	if _, ok := add(3, 8, 8, false); ok {
		t.Error("an end before another fragment was accepted")
	}
	for id := range uint32(3) {
		add(10+id, 0, 8, true)
	}
	if complete, _ := add(10, 8, 8, false); complete {
		t.Error("the oldest datagram was not pushed out")
	}
	if whole, _ := r.Add(Piece{Datagram{ID: 10}, 0, true}, make([]byte, 8), time.Second/2); whole != nil {
		t.Error("a stale later fragment was used")
	}
	r.Expire(2 * time.Second)
	if r.Abandoned != 4 || len(r.index) != 0 {
		t.Errorf("%d abandoned, %d left", r.Abandoned, len(r.index))
	}
}

func FuzzParse(f *testing.F) {
	for _, a := range []Addr{addr("192.0.2.1"), addr("2001:db8::1")} {
		packet := make([]byte, 80)
		PutIP(packet, a, a, ProtocolTCP, 1)
		f.Add(packet)
		size, _, _ := Discovery{Question: true, Target: a, Asker: a, MAC: 2}.Put(packet)
		f.Add(packet[:size])
	}
	r := NewReassembler(4, 2000, time.Second)
	f.Fuzz(func(t *testing.T, packet []byte) {
		ParseARP(packet)
		var ip IP
		parsed := ip.Parse(packet)
		if len(packet) >= IPv4HeaderSize {
			h := (*SimpleIPv4)(packet)
			if h.IsSimple() && h.ChecksumOK() && h.Length() >= IPv4HeaderSize && h.Length() <= len(packet) &&
				(!parsed || ip.Fragment != Whole) {
				t.Fatal("PlainIPv4 accepts what Parse does not")
			}
		}
		if !parsed {
			return
		}
		ip.Ports(packet)
		ip.AllowsICMPError(packet)
		ParseND(&ip, ip.Payload(packet), 2)
		if IsSYN(ip.Payload(packet)) {
			ClampMSS(ip.Payload(packet), 100)
		}
		if ip.Fragment != Whole {
			r.Add(ip.Piece(packet), ip.Payload(packet), 0)
		}
	})
}
