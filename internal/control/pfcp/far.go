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

// setFAR applies a Create FAR or an Update FAR (TS 29.244, 7.5.2.3 and 7.5.4.3). What an update leaves out stays as it was.
func (e *edit) setFAR(rule ruleID, ies ieList, isNew bool) {
	far := session.ByID(e.session.Fars, rule.id)
	if isNew {
		e.mandatory(ies, ie.ApplyAction)
	}
	if element := ies.find(ie.ApplyAction); element != nil {
		action := e.readApplyAction(rule, e.fields(element))
		if action == session.FAR_ACTION_NOTIFY && far.Action != action {
			e.session.Pfcp.IdlePeriod++ // the UE has gone idle, so its next packet needs a Downlink Data Report
		}
		far.Action = action
	}
	if parameters := cmp.Or(ies.find(ie.ForwardingParameters), ies.find(ie.UpdateForwardingParameters)); parameters != nil {
		e.setForwardingParameters(rule, far, parameters.ChildIEs, isNew)
	}
}

// readApplyAction reads the first octet of an Apply Action (TS 29.244, 8.2.26). NOCP by itself counts as BUFF with NOCP.
func (e *edit) readApplyAction(rule ruleID, f *fieldReader) session.FAR_Action {
	const drop, forward, buffer, notify, duplicate = 0x01, 0x02, 0x04, 0x08, 0x10 // DROP, FORW, BUFF, NOCP, DUPL
	bits := f.number(1)
	switch {
	case bits >= duplicate:
		e.fail(rule.reject("duplication and multicast are not supported"))
	case bits == forward:
		return session.FAR_ACTION_FORWARD
	case bits == buffer:
		return session.FAR_ACTION_BUFFER
	case bits&^buffer == notify:
		return session.FAR_ACTION_NOTIFY
	case bits != drop:
		f.failIncorrect("must have one of DROP, FORW and BUFF")
	}
	return session.FAR_ACTION_DROP
}

// setForwardingParameters applies the children of a Forwarding Parameters or an Update Forwarding Parameters IE.
func (e *edit) setForwardingParameters(rule ruleID, far *session.FAR, ies ieList, isNew bool) {
	e.failIfPresent(rule, ies, "redirection, header enrichment and forwarding policies",
		ie.RedirectInformation, ie.HeaderEnrichment, ie.ForwardingPolicy)
	if isNew {
		e.mandatory(ies, ie.DestinationInterface)
	}
	if destination := ies.find(ie.DestinationInterface); destination != nil {
		far.Destination = e.readInterface(destination)
	}
	oldTunnel := &pfcppb.Tunnel{Peer: far.Peer, Teid: far.Teid}
	if outerHeader := ies.find(ie.OuterHeaderCreation); outerHeader != nil {
		e.setOuterHeaderCreation(rule, far, e.fields(outerHeader))
	}
	// Only packets that leave for the core (N6, SGi) without a tunnel have a network instance.
	if far.Destination == session.Interface_INTERFACE_CORE && far.Peer == nil && (isNew || ies.has(ie.NetworkInstance)) {
		far.Instance = e.readNetworkInstance(ies)
	}
	flags := e.flags // SNDEM may be set for the whole request, or for this FAR
	if element := ies.find(ie.PFCPSMReqFlags); element != nil {
		flags |= e.fields(element).optionalOctet()
	}
	if flags&flagSendEndMarker != 0 {
		e.addEndMarker(oldTunnel, far)
	}
}

// setOuterHeaderCreation sets the tunnel into which a FAR forwards (TS 29.244, 8.2.56). An unspecified address
// or TEID 0 means that the SMF does not know the tunnel yet, and leaves the FAR without a peer.
func (e *edit) setOuterHeaderCreation(rule ruleID, far *session.FAR, f *fieldReader) {
	const gtpuV4, gtpuV6 = 0x01, 0x02
	description := f.number(2) >> 8 // the first octet has a bit for each kind of header
	if description == 0 || description > gtpuV4|gtpuV6 {
		e.fail(rule.reject("only GTP-U tunnels are supported"))
		return
	}
	far.Peer, far.Teid = nil, uint32(f.number(4))
	peers := []netip.Addr{f.addressIf(description&gtpuV4 != 0, 4), f.addressIf(description&gtpuV6 != 0, 16)}
	peers = slices.DeleteFunc(peers, func(peer netip.Addr) bool { return !peer.IsValid() || peer.IsUnspecified() || far.Teid == 0 })
	if i := slices.IndexFunc(peers, e.canTunnelTo); i >= 0 {
		far.Peer = peers[i].AsSlice()
		return
	}
	// A tunnel to the SMF may be unreachable. The SMF then only misses router solicitations, which IPv4 does without.
	if len(peers) > 0 && far.Destination != session.Interface_INTERFACE_CP_FUNCTION {
		e.fail(rule.reject("no tunnel can go from %v to %v", e.cluster.GTPU, peers))
	}
}

// canTunnelTo reports whether a peer's address is routable, and the cluster has a GTP-U address of its family.
func (e *edit) canTunnelTo(peer netip.Addr) bool {
	sameFamily := func(own netip.Addr) bool { return own.Is4() == peer.Is4() }
	return inet.AddrFrom(peer).Routable() && slices.ContainsFunc(e.cluster.GTPU, sameFamily)
}

// addEndMarker asks for an End Marker (TS 29.281, 7.3.2) in a FAR's old tunnel, if the FAR has left that tunnel.
// A tunnel gets one End Marker, however many FARs shared it. The marker has the QFI that the FAR's packets had.
func (e *edit) addEndMarker(old *pfcppb.Tunnel, far *session.FAR) {
	isOld := func(t *pfcppb.Tunnel) bool { return t.Teid == old.Teid && bytes.Equal(t.Peer, old.Peer) }
	if old.Peer == nil || isOld(&pfcppb.Tunnel{Peer: far.Peer, Teid: far.Teid}) || slices.ContainsFunc(e.endMarkers, isOld) {
		return
	}
	for _, pdr := range e.session.Pdrs {
		if pdr.FarId == far.Id && old.Qfi == 0 {
			for _, id := range pdr.QerIds { // the last QER that has a QFI decides
				old.Qfi = cmp.Or(session.ByID(e.session.Qers, id).GetQfi(), old.Qfi)
			}
		}
	}
	e.endMarkers = append(e.endMarkers, old)
}
