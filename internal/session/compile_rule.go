package session

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
)

// compileRule merges a PDR with the FAR, QERs and URRs that it names into one Rule (TS 29.244, 5.2.1).
// The order of the steps matters: a closed gate overrides the FAR's action, and an exhausted quota overrides both.
func (c *Compiler) compileRule(pdr *PDR) (Rule, error) {
	r := Rule{
		ID:         uint16(pdr.Id),
		tunnelled:  pdr.Teid != 0 || pdr.Source != Interface_INTERFACE_CORE,
		teid:       pdr.Teid,
		instance:   uint16(pdr.Instance),
		qfis:       pdr.Qfis,
		uePrefixes: c.addPrefixes(pdr),
	}
	if pdr.Source == Interface_INTERFACE_ACCESS {
		r.Direction = Uplink
	}
	// Open5GS lists only the framed routes in such a PDR, but means the UE's own addresses too.
	if r.tunnelled && len(pdr.Ue) == 0 && len(pdr.Routes) > 0 {
		r.uePrefixes = c.allPrefixes
	}
	far := ByID(c.session.Fars, pdr.FarId)
	if far == nil {
		return r, fmt.Errorf("the session has no forwarding rule %d", pdr.FarId)
	}
	c.applyFAR(&r, far)
	if err := c.addFilters(&r, pdr); err != nil {
		return r, err
	}
	if err := c.applyQERs(&r, pdr); err != nil {
		return r, err
	}
	if err := c.applyURRs(&r, pdr, far); err != nil {
		return r, err
	}
	if r.ToControl || r.Action == ToCore {
		r.QFI = 0 // neither the SMF nor the core gets a PDU session container
	}
	if !r.Peer.IsZero() {
		r.Overhead = uint8(r.Peer.Family().HeaderSize() + inet.UDPHeaderSize + gtpu.GPDUHeaderSize(r.QFI))
	}
	if c.session.Pfcp.GetClosing() {
		r.Action = Drop
	}
	return r, nil
}

// addPrefixes appends the PDRs' UE addresses and framed routes to the program's prefixes, and returns their range of
// indexes. If the new prefixes equal the prefixes of the whole session, as is usual, it returns that range and appends
// nothing.
func (c *Compiler) addPrefixes(pdrs ...*PDR) span {
	p := &c.program
	start := len(p.prefixes)
	add := func(prefix netip.Prefix) {
		if converted := inet.PrefixFrom(prefix); !slices.Contains(p.prefixes[start:], converted) {
			p.prefixes = append(p.prefixes, converted)
		}
	}
	for _, pdr := range pdrs {
		for _, raw := range pdr.Ue {
			add(netip.PrefixFrom(NetipAddress(raw), min(8*len(raw), 64)))
		}
		for _, raw := range pdr.Routes {
			add(RoutePrefix(raw))
		}
	}
	if added := p.prefixes[start:]; start > 0 && slices.Equal(added, p.prefixes[:c.allPrefixes.to]) {
		p.prefixes = p.prefixes[:start]
		return c.allPrefixes
	}
	return span{from: uint16(start), to: uint16(len(p.prefixes))}
}

// applyFAR sets the rule's action and outgoing tunnel from a FAR's Apply Action (TS 29.244, 8.2.26),
// Destination Interface (8.2.24) and Outer Header Creation (8.2.56).
func (c *Compiler) applyFAR(r *Rule, far *FAR) {
	toCore := far.Destination == Interface_INTERFACE_CORE ||
		far.Destination == Interface_INTERFACE_UNSPECIFIED && r.Direction == Uplink
	if toCore {
		r.Container = gtpu.Uplink
	}
	r.ToControl = far.Destination == Interface_INTERFACE_CP_FUNCTION
	r.Instance = uint16(far.Instance)
	switch {
	case far.Action == FAR_ACTION_DROP:
		r.Action = Drop
	case far.Action != FAR_ACTION_FORWARD:
		r.Action = Buffer
		r.Notify = far.Action == FAR_ACTION_NOTIFY
	case len(far.Peer) > 0:
		r.Peer, r.TEID = inetAddress(far.Peer), far.Teid
		r.Action = ToAccess
		if r.tunnelled {
			r.Action = Relay
		}
	case toCore && !r.tunnelled, r.ToControl:
		// The FAR has no tunnel, so a packet from core to core, or for the SMF, has nowhere to go.
		r.Action = Drop
	case toCore && !c.allPrefixes.empty():
		r.Action = ToCore
		// Only the UE's own source addresses may reach the core, even if the PDR does not say so.
		if r.uePrefixes.empty() {
			r.uePrefixes = c.allPrefixes
		}
	default:
		// The SMF has yet to supply the tunnel.
		r.Action = Buffer
	}
}

// addFilters parses the PDR's SDF filters into the program, and gives the rule their range.
// If the filters match every packet, the rule gets none.
func (c *Compiler) addFilters(r *Rule, pdr *PDR) error {
	p := &c.program
	r.filters.from = uint16(len(p.filters))
	for _, sdf := range pdr.Filters {
		if sdf.IsReference() {
			sdf = c.session.filterByID(sdf.GetId())
			if sdf == nil {
				return errors.New("it refers to an SDF filter ID that the session does not define")
			}
		}
		extended, err := appendFilters(p.filters, sdf.Description, sdf.Tos)
		if err != nil {
			return fmt.Errorf("filter %s: %w", Quote(sdf.Description), err)
		}
		p.filters = extended
	}
	r.filters.to = uint16(len(p.filters))
	if c.filtersMatchAll(r, inet.V4) && c.filtersMatchAll(r, inet.V6) {
		p.filters = p.filters[:r.filters.from]
		r.filters.to = r.filters.from
	}
	return nil
}

// nanosPerByteAt1Kbps is how many nanoseconds one byte takes at 1 kbit/s.
const nanosPerByteAt1Kbps = 8e6

// applyQERs gives the rule the Gate Status (TS 29.244, 8.2.7), MBR (8.2.8) and QFI (8.2.89) of the PDR's QERs.
func (c *Compiler) applyQERs(r *Rule, pdr *PDR) error {
	limits := r.Limits[:0] // appending fills r.Limits in place
	for _, id := range pdr.QerIds {
		index := slices.IndexFunc(c.session.Qers, func(qer *QER) bool { return qer.Id == id })
		if index < 0 {
			return fmt.Errorf("the session has no QoS rule %d", id)
		}
		qer := c.session.Qers[index]
		kbps, closed := qer.MaxDownlinkKbps, qer.DownlinkClosed
		if r.Direction == Uplink {
			kbps, closed = qer.MaxUplinkKbps, qer.UplinkClosed
		}
		// The last QFI wins. Where the session's QER and the QoS flow's QER both have a QFI, SMFs list the flow's QER last.
		r.QFI = cmp.Or(uint8(qer.Qfi), r.QFI)
		if closed {
			r.Action = GateClosed
		}
		if kbps == 0 {
			continue
		}
		limit := Limit{NanosPerByte: nanosPerByteAt1Kbps / float32(kbps), Bucket: uint8(index + 1)}
		if slices.Contains(limits, limit) {
			continue
		}
		if len(limits) == MaxLimits {
			return fmt.Errorf("it has more than %d bit rates", MaxLimits)
		}
		limits = append(limits, limit)
	}
	return nil
}

// applyURRs chooses the accounts (sets of usage counters) that count the rule's packets: the account of each
// of the PDR's URRs, and the two accounts that cover the whole session.
func (c *Compiler) applyURRs(r *Rule, pdr *PDR, far *FAR) error {
	for _, id := range pdr.UrrIds {
		urr := ByID(c.session.Urrs, id)
		if urr == nil {
			return fmt.Errorf("the session has no usage rule %d", id)
		}
		if urr.Exhausted {
			r.Action = OverQuota
		}
		if urr.Paused {
			continue
		}
		r.Passed |= 1 << urr.Account
		if urr.BeforePolicing {
			r.Policed |= 1 << urr.Account
		}
	}
	// Packets to or from the SMF are not the UE's traffic, unless a URR counts them.
	signalling := pdr.Source == Interface_INTERFACE_CP_FUNCTION || far.Destination == Interface_INTERFACE_CP_FUNCTION
	if !signalling || r.Passed != 0 {
		r.Passed |= 1 << PassedAccount
		r.Policed |= 1 << PolicedAccount
	}
	return nil
}
