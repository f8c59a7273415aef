package session

import (
	"math/bits"
	"slices"
	"unsafe"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/internal/inet"
)

// Program is a session's rules in order of precedence, for the packets that an
// Entry cannot decide. It does not change once compiled.
type Program struct {
	Rules  []Rule
	Quotas []Quota
	// Metered is what the session's own meter counts for, each way.
	Metered [2]Counting
	// Buckets is how many policers the rules need beside the meter's.
	Buckets int
	// RouteLengths has a bit for the length of each route behind the subscriber, by family.
	RouteLengths [2]uint64

	prefixes []inet.Prefix
	filters  []filter
}

// MaxLimits is how many bit rates may apply to one rule.
const MaxLimits = 4

// Rule is a Detect with all that it names.
type Rule struct {
	Entry
	Counting
	Limits [MaxLimits]Limit // up to the first without a price
	ID     uint16
	// Instance is where ToCore sends packets.
	Instance uint16
	// Container is the kind of PDU session container that Relay adds for a QFI.
	Container gtpu.Direction
	Notify    bool // with Buffer
	// ToControl says that Peer is the SMF, which takes no container.
	ToControl bool

	// The conditions.
	tunnelled      bool
	needsContainer bool
	instance       uint16
	teid           uint32
	subscriber     span // of prefixes
	filters        span
	qfis           uint64
}

type span struct{ from, to uint16 }

func (s span) empty() bool { return s.from == s.to }

// Counting says, as bitmaps, which accounts count a packet that passes, and
// which one that a policer drops.
type Counting struct{ Passed, Policed uint32 }

// Limit is one policer that a rule's packets must pass.
type Limit struct {
	NanosPerByte float32
	// Bucket is 0 for the one in the session's meter, and otherwise one more than the policer's index.
	Bucket uint8
}

// Quota stops an account's packets once its bytes reach a limit.
type Quota struct {
	Account uint8
	Limits  byteLimits
}

// Packet is what rules are matched against.
type Packet struct {
	Tunnelled bool
	TEID      uint32
	QFI       uint8 // 0 without a container
	Instance  uint16
	// IP is the subscriber's packet, which is in Bytes. It is nil if a tunnel holds something else.
	IP    *inet.IP
	Bytes []byte
}

// AppendLines adds the cache lines that a packet will read, but for the filters, which sessions share.
func (p *Program) AppendLines(lines []unsafe.Pointer) []unsafe.Pointer {
	return prefetch.AppendLines(prefetch.AppendLines(prefetch.AppendLines(lines, p.Rules), p.prefixes), p.Quotas)
}

// Match returns the first rule for a packet. If there is none, it says whether
// one failed only for the subscriber's address.
func (p *Program) Match(packet *Packet) (rule *Rule, foreign bool) {
	for i := range p.Rules {
		r := &p.Rules[i]
		switch {
		case !r.takes(packet):
		case packet.IP == nil:
			if r.subscriber.empty() && r.filters.empty() {
				return r, false
			}
		case !p.passes(r, packet):
		case p.Owns(r, r.Direction.subscriberOf(packet.IP)):
			return r, false
		default:
			foreign = true
		}
	}
	return nil, foreign
}

func (w Direction) subscriberOf(ip *inet.IP) inet.Addr {
	if w == Uplink {
		return ip.Source
	}
	return ip.Destination
}

// takes checks how the packet arrived. Base stations may leave out the container
// of a flow that a rule names.
func (r *Rule) takes(packet *Packet) bool {
	switch {
	case r.tunnelled != packet.Tunnelled:
		return false
	case !r.tunnelled:
		return r.subscriber.empty() || r.instance == packet.Instance
	case packet.QFI == 0:
		return r.teid == packet.TEID && !r.needsContainer
	default:
		return r.teid == packet.TEID && (r.qfis == 0 || r.qfis>>packet.QFI&1 != 0)
	}
}

// Owns reports whether a rule takes an address for its subscriber's.
func (p *Program) Owns(r *Rule, a inet.Addr) bool {
	for i := r.subscriber.from; i < r.subscriber.to; i++ {
		if p.prefixes[i].Contains(a) {
			return true
		}
	}
	return r.subscriber.empty()
}

func (p *Program) passes(r *Rule, packet *Packet) bool {
	for i := r.filters.from; i < r.filters.to; i++ {
		if p.filters[i].passes(packet, r.Direction) {
			return true
		}
	}
	return r.filters.empty()
}

// Buffers reports whether any rule does.
func (p *Program) Buffers() bool {
	return slices.ContainsFunc(p.Rules, func(r Rule) bool { return r.Action == Buffer })
}

// Unmetered returns the accounts that some rule counts in without the session's meter.
func (p *Program) Unmetered() (accounts uint32) {
	for i := range p.Rules {
		if r := &p.Rules[i]; r.Counting != p.Metered[r.Direction] {
			accounts |= r.Passed | r.Policed
		}
	}
	return accounts
}

// EachAccount yields the members of a bitmap of accounts.
func EachAccount(accounts uint32) func(func(int) bool) {
	return func(yield func(int) bool) {
		for rest := accounts; rest != 0 && yield(bits.TrailingZeros32(rest)); {
			rest &= rest - 1
		}
	}
}
