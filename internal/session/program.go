package session

import (
	"slices"
	"unsafe"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/internal/inet"
)

// Program is a session's compiled PDRs, in order of precedence. The forwarder matches a packet against it
// when the packet's FIB Entry cannot decide, as when SDF filters or QFIs choose among several PDRs, or the PDR
// needs a quota, several bit rates, buffering or relaying. A PFCP session's slow-path packets always use it. A Program
// does not change once compiled.
//
// Two terms recur here. An account is a set of usage counters, and each URR has one. A meter is the token bucket
// and counters that the forwarder keeps for each direction of every session, and that FIB entries use. A meter's
// counters stand in for one fixed set of accounts, so that the usual packet takes one addition, however many URRs count
// it.
type Program struct {
	Rules  []Rule
	Quotas []Quota
	// Metered holds, by Direction, the accounts that the session's meter counts for.
	Metered [2]Counting
	// Buckets is how many token buckets the rules need in each direction, besides the meter's.
	Buckets int
	// RouteLengths has, by IP family, a bit set for the prefix length of each framed route.
	RouteLengths [2]uint64

	// Each rule refers to a span of these two lists.
	prefixes []inet.Prefix // UE addresses and framed routes
	filters  []filter      // SDF filters
}

// MaxLimits is how many bit rates may apply to one rule.
const MaxLimits = 4

// Rule is a compiled PDR: its match conditions, together with the effects of the FAR, QERs and URRs that it names.
type Rule struct {
	Entry                     // the action, direction, outgoing tunnel and QFI
	Counting                  // the accounts that count the rule's packets
	Limits   [MaxLimits]Limit // the bit rates; unused elements come last, and are zero
	ID       uint16           // the PDR's ID
	// Instance is the outgoing network instance: the VLAN on which the action ToCore (decapsulate, and send on N6 or
	// SGi) sends packets, or 0 for the default instance.
	Instance uint16
	// Container is the type of PDU session container that the action Relay (forward from tunnel to tunnel) adds if
	// there is a QFI.
	Container gtpu.Direction
	// Notify says, with the action Buffer, that the SMF wants a Downlink Data Report.
	Notify bool
	// ToControl says that Peer, the far end of the outgoing tunnel, is the SMF, whose packets get no PDU session
	// container.
	ToControl bool

	// These are the match conditions: the PDI of TS 29.244, 7.5.2.2.
	tunnelled      bool   // packets arrive in a GTP-U tunnel
	needsContainer bool   // packets without a QFI do not match
	instance       uint16 // the incoming network instance: the VLAN that packets without a tunnel arrive on
	teid           uint32 // the local TEID of the tunnel
	uePrefixes     span   // the UE's addresses in Program.prefixes; empty for any address
	filters        span   // the SDF filters in Program.filters; empty for any packet
	qfis           uint64 // a bitmap of the accepted QFIs; 0 for any
}

// span is the range [from, to) of indexes in one of a Program's lists.
type span struct{ from, to uint16 }

func (s span) empty() bool { return s.from == s.to }

// Counting says which accounts count a rule's packets. Both fields are bitmaps of account numbers.
type Counting struct {
	Passed  uint32 // these count a packet that is within its bit rates
	Policed uint32 // these count a packet that is dropped for exceeding a bit rate
}

// Limit is a QER's maximum bit rate in one direction, which a token bucket enforces.
type Limit struct {
	// NanosPerByte is the time that one byte takes at that rate.
	NanosPerByte float32
	// Bucket is 0 for the bucket in the session's meter. Otherwise it is the QER's index in the session, plus 1.
	Bucket uint8
}

// Quota is a URR's volume quota. The packets that Account counts are dropped once its bytes reach one of the Limits.
type Quota struct {
	Account uint8
	Limits  byteLimits
}

// Packet holds the properties of a packet that rules are matched against.
type Packet struct {
	Tunnelled bool   // the packet arrived in a GTP-U tunnel
	TEID      uint32 // the tunnel's local TEID
	QFI       uint8  // 0 without a PDU session container
	Instance  uint16 // the VLAN of the network instance, for a packet without a tunnel
	// IP is the parsed header of the UE's packet, which is in Bytes. It is nil if a tunnel carries something other than IP.
	IP    *inet.IP
	Bytes []byte
}

// AppendLines appends the addresses of the cache lines that a packet will read, for prefetching.
// It leaves out the filters, which sessions share.
func (p *Program) AppendLines(lines []unsafe.Pointer) []unsafe.Pointer {
	return prefetch.AppendLines(prefetch.AppendLines(prefetch.AppendLines(lines, p.Rules), p.prefixes), p.Quotas)
}

// Match returns the first rule that matches a packet (TS 29.244, 5.2.1). If no rule does, wrongAddress
// says whether some rule failed only because the packet does not have the UE's address.
func (p *Program) Match(packet *Packet) (rule *Rule, wrongAddress bool) {
	for i := range p.Rules {
		r := &p.Rules[i]
		switch {
		case !r.matchesArrival(packet):
			continue
		case packet.IP == nil:
			// A payload that is not IP matches only a rule with no condition on IP headers.
			if r.uePrefixes.empty() && r.filters.empty() {
				return r, false
			}
		case !p.matchesFilters(r, packet):
			continue
		case p.Owns(r, r.Direction.ueAddress(packet.IP)):
			return r, false
		default:
			wrongAddress = true
		}
	}
	return nil, wrongAddress
}

// ueAddress returns the address at the UE's end of a packet that travels in direction d.
func (d Direction) ueAddress(ip *inet.IP) inet.Addr {
	if d == Uplink {
		return ip.Source
	}
	return ip.Destination
}

// matchesArrival checks how a packet arrived: its tunnel and QFI, or else its network instance. A packet without
// a QFI may match a rule that names QFIs, because base stations sometimes leave out the PDU session container.
func (r *Rule) matchesArrival(packet *Packet) bool {
	switch {
	case r.tunnelled != packet.Tunnelled:
		return false
	case !r.tunnelled:
		// A PDR without UE addresses adds no lookup key, so its packets have found the session by another PDR's key. It
		// accepts them in whichever network instance that key is.
		return r.uePrefixes.empty() || r.instance == packet.Instance
	case packet.QFI == 0:
		return r.teid == packet.TEID && !r.needsContainer
	default:
		return r.teid == packet.TEID && (r.qfis == 0 || r.qfis>>packet.QFI&1 != 0)
	}
}

// Owns reports whether a is among a rule's UE addresses and framed routes. A rule with none accepts any address.
func (p *Program) Owns(r *Rule, a inet.Addr) bool {
	for i := r.uePrefixes.from; i < r.uePrefixes.to; i++ {
		if p.prefixes[i].Contains(a) {
			return true
		}
	}
	return r.uePrefixes.empty()
}

// matchesFilters reports whether an IP packet matches one of a rule's SDF filters, or the rule has none.
func (p *Program) matchesFilters(r *Rule, packet *Packet) bool {
	for i := r.filters.from; i < r.filters.to; i++ {
		if p.filters[i].matches(packet, r.Direction) {
			return true
		}
	}
	return r.filters.empty()
}

// Buffers reports whether any rule buffers its packets.
func (p *Program) Buffers() bool {
	return slices.ContainsFunc(p.Rules, func(r Rule) bool { return r.Action == Buffer })
}

// Unmetered returns a bitmap of the accounts for which the forwarder must allocate counters. A rule whose accounts are
// exactly those in Metered counts its packets in the session's meter. Any other rule adds to each of its accounts
// separately, so each of those accounts needs counters of its own.
func (p *Program) Unmetered() (accounts uint32) {
	for i := range p.Rules {
		if r := &p.Rules[i]; r.Counting != p.Metered[r.Direction] {
			accounts |= r.Passed | r.Policed
		}
	}
	return accounts
}
