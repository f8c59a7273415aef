package pfcp

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/control/pfcp/pfcppb"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

func (e *edit) setFAR(rule ruleName, g group, isNew bool) {
	far := session.ByID(e.session.Fars, rule.id)
	if isNew {
		e.need(g, ie.ApplyAction)
	}
	if element := g.find(ie.ApplyAction); element != nil {
		action := e.action(rule, e.open(element))
		if action == session.FAR_ACTION_NOTIFY && far.Action != action {
			e.session.Pfcp.IdlePeriod++
		}
		far.Action = action
	}
	element := cmp.Or(g.find(ie.ForwardingParameters), g.find(ie.UpdateForwardingParameters))
	if element == nil {
		return
	}
	parameters := group(element.ChildIEs)
	e.refuseAny(
		rule,
		parameters,
		"redirection, header enrichment and forwarding policies",
		ie.RedirectInformation,
		ie.HeaderEnrichment,
		ie.ForwardingPolicy,
	)
	if isNew {
		e.need(parameters, ie.DestinationInterface)
	}
	if destination := parameters.find(ie.DestinationInterface); destination != nil {
		far.Destination = e.side(destination)
	}
	old := &pfcppb.Tunnel{Peer: far.Peer, Teid: far.Teid}
	if outer := parameters.find(ie.OuterHeaderCreation); outer != nil {
		e.setOuterHeader(rule, far, e.open(outer))
	}
	if far.Destination == session.Interface_INTERFACE_CORE && far.Peer == nil && (isNew || parameters.find(ie.NetworkInstance) != nil) {
		far.Instance = e.instance(parameters)
	}
	flags := e.flags
	if element := parameters.find(ie.PFCPSMReqFlags); element != nil {
		flags |= e.open(element).flags()
	}
	if flags&sendEndMarker != 0 {
		e.endTunnel(old, far)
	}
}

func (e *edit) action(rule ruleName, f *fields) session.FAR_Action {
	const drop, forward, buffer, notify, duplicate = 0x01, 0x02, 0x04, 0x08, 0x10
	switch bits := f.number(1); {
	case bits >= duplicate:
		e.fail(rule.fails("duplication and multicast are not supported"))
	case bits == forward:
		return session.FAR_ACTION_FORWARD
	case bits == buffer:
		return session.FAR_ACTION_BUFFER
	case bits&^buffer == notify:
		return session.FAR_ACTION_NOTIFY
	case bits != drop:
		f.incorrect("must have one of DROP, FORW and BUFF")
	}
	return session.FAR_ACTION_DROP
}

// setOuterHeader takes an unspecified address or TEID 0 to mean that the tunnel is still to come.
func (e *edit) setOuterHeader(rule ruleName, far *session.FAR, f *fields) {
	const gtpuV4, gtpuV6 = 0x01, 0x02
	kinds := f.number(2) >> 8
	if kinds == 0 || kinds > gtpuV4|gtpuV6 {
		e.fail(rule.fails("only GTP-U tunnels are supported"))
		return
	}
	far.Peer, far.Teid = nil, uint32(f.number(4))
	peers := []netip.Addr{f.address(kinds&gtpuV4 != 0, 4), f.address(kinds&gtpuV6 != 0, 16)}
	peers = slices.DeleteFunc(peers, func(a netip.Addr) bool { return !a.IsValid() || a.IsUnspecified() || far.Teid == 0 })
	reachable := slices.IndexFunc(peers, func(peer netip.Addr) bool {
		return inet.AddrFrom(peer).Routable() && slices.ContainsFunc(e.GTPU, func(own netip.Addr) bool { return own.Is4() == peer.Is4() })
	})
	switch {
	case reachable >= 0:
		far.Peer = peers[reachable].AsSlice()
	case len(peers) > 0 && far.Destination != session.Interface_INTERFACE_CP_FUNCTION:
		// An SMF that we cannot reach by GTP-U only misses router solicitations, which IPv4 does without.
		e.fail(rule.fails("no tunnel can go from %v to %v", e.GTPU, peers))
	}
}

// endTunnel notes one End Marker for a tunnel that a FAR has left, however many FARs shared it.
func (e *edit) endTunnel(old *pfcppb.Tunnel, far *session.FAR) {
	isOld := func(t *pfcppb.Tunnel) bool { return t.Teid == old.Teid && bytes.Equal(t.Peer, old.Peer) }
	if old.Peer == nil || isOld(&pfcppb.Tunnel{Peer: far.Peer, Teid: far.Teid}) || slices.ContainsFunc(e.ended, isOld) {
		return
	}
	for _, d := range e.session.Pdrs {
		if d.FarId == far.Id && old.Qfi == 0 {
			for _, id := range d.QerIds {
				old.Qfi = cmp.Or(session.ByID(e.session.Qers, id).GetQfi(), old.Qfi)
			}
		}
	}
	e.ended = append(e.ended, old)
}
