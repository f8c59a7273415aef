package pfcp

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// These are the flags of an F-TEID (TS 29.244, 8.2.3).
const (
	fteidV4       = 0x01
	fteidV6       = 0x02
	fteidChoose   = 0x04 // CH: the UPF is to allocate the F-TEID
	fteidChooseID = 0x08 // CHID: a CHOOSE ID follows
)

// These are the flags of a UE IP Address (TS 29.244, 8.2.62).
const (
	ueV6           = 0x01
	ueV4           = 0x02
	ueDestination  = 0x04 // S/D: the address is the packets' destination
	ueDelegation   = 0x08 // IPv6D: the number of bits by which a delegated prefix is shorter than /64 follows
	ueChooseV4     = 0x10 // CHV4: the UPF is to allocate an IPv4 address
	ueChooseV6     = 0x20 // CHV6: the UPF is to allocate an IPv6 prefix
	uePrefixLength = 0x40 // IP6PL: a prefix length follows
)

const (
	// uePrefixBits is the length of a UE's own IPv6 prefix. No more bits of an address are ever matched.
	uePrefixBits = 64
	// minRouteBits is the length of the shortest route. The limit keeps one UE from attracting the
	// traffic of the whole Internet.
	minRouteBits = 8
	// maxPrefixes is the most UE addresses and routes that a PDR may have.
	maxPrefixes = 32
)

// chooseRequest is what one PDR asks the UPF to allocate: an F-TEID, UE addresses, or both.
type chooseRequest struct {
	pdr   *session.PDR
	isNew bool // whether the PDR is being created, not updated

	fteidAddresses []netip.Addr // the cluster's GTP-U addresses for the F-TEID; nil if the PDR asks for no F-TEID
	chooseID       *uint32      // PDRs with the same CHOOSE ID get the same F-TEID
	ueFamilies     [2]bool      // whether the PDR asks for a UE address, by inet.Family
}

// wantsFTEID and wantsUEAddress report what the PDR asks for.
func (c *chooseRequest) wantsFTEID() bool     { return c.fteidAddresses != nil }
func (c *chooseRequest) wantsUEAddress() bool { return c.ueFamilies != [2]bool{} }

// setPDR applies a Create PDR or an Update PDR (TS 29.244, 7.5.2.2 and 7.5.4.2).
func (e *edit) setPDR(rule ruleID, ies ieList, isNew bool) {
	pdr := session.ByID(e.session.Pdrs, rule.id)
	if isNew {
		e.mandatory(ies, ie.PDI)
		if !ies.has(ie.FARID) && !ies.has(ie.ActivatePredefinedRules) {
			e.fail(rejectIE(ie.CauseConditionalIEMissing, ie.FARID, "is missing"))
		}
	}
	e.failIfPresent(rule, ies, "predefined rules", ie.ActivatePredefinedRules)
	if precedence := ies.find(ie.Precedence); precedence != nil {
		pdr.Precedence = uint32(e.number(precedence, 4))
	}
	if farID := ies.find(ie.FARID); farID != nil {
		pdr.FarId = uint32(e.number(farID, 4))
	}
	e.setIDs(&pdr.QerIds, ies, ie.QERID)
	e.setIDs(&pdr.UrrIds, ies, ie.URRID)
	if pdi := ies.find(ie.PDI); pdi != nil {
		e.setPDI(rule, pdr, pdi.ChildIEs, isNew)
	}
}

// setIDs replaces a PDR's list of QERs or URRs with the distinct IDs in the IEs of a type, if there are any.
func (e *edit) setIDs(ids *[]uint32, ies ieList, ieType uint16) {
	var given []uint32
	for element := range ies.all(ieType) {
		id := uint32(e.number(element, 4))
		if !slices.Contains(given, id) {
			given = append(given, id)
		}
	}
	if given != nil {
		*ids = given
	}
}

// setPDI applies a PDI, the part of a PDR that matches packets. In an update, the new PDI replaces the old one
// (TS 29.244, 7.5.4.2) only if the new one has an F-TEID or a UE IP Address. Open5GS sends a PDI that has only the
// source interface and SDF filters, and means the rest to stay.
func (e *edit) setPDI(rule ruleID, pdr *session.PDR, ies ieList, isNew bool) {
	e.failIfPresent(rule, ies, "applications, Ethernet and traffic endpoints",
		ie.ApplicationID, ie.EthernetPacketFilter, ie.TrafficEndpointID)
	pdr.Source = e.readInterface(e.mandatory(ies, ie.SourceInterface))
	choose := chooseRequest{pdr: pdr, isNew: isNew}
	if fteid := ies.find(ie.FTEID); fteid != nil || ies.has(ie.UEIPAddress) || isNew {
		pdr.Qfis = 0
		e.setUEAddresses(rule, &choose, ies)
		if fteid != nil {
			e.setLocalFTEID(rule, &choose, e.fields(fteid))
		} else if pdr.Source == session.Interface_INTERFACE_CORE {
			pdr.Teid, pdr.Instance = 0, e.readNetworkInstance(ies)
		}
	}
	// Only packets from the core (N6, SGi) may arrive without a tunnel.
	if pdr.Source != session.Interface_INTERFACE_CORE && pdr.Teid == 0 && !choose.wantsFTEID() {
		e.fail(rejectIE(ie.CauseConditionalIEMissing, ie.FTEID, "is missing"))
	}
	if ies.has(ie.QFI) {
		pdr.Qfis = 0
	}
	for element := range ies.all(ie.QFI) {
		pdr.Qfis |= 1 << (e.number(element, 1) & session.MaxQFI)
	}
	pdr.Filters = nil
	for element := range ies.all(ie.SDFFilter) {
		pdr.Filters = append(pdr.Filters, e.readSDFFilter(rule, e.fields(element)))
	}
	if choose.wantsFTEID() || choose.wantsUEAddress() {
		e.chooseRequests = append(e.chooseRequests, choose)
	}
}

// setLocalFTEID gives choose.pdr the TEID that the SMF allocated, or notes in choose that the UPF is to allocate one.
func (e *edit) setLocalFTEID(rule ruleID, choose *chooseRequest, f *fieldReader) {
	flags := f.number(1)
	if flags&(fteidV4|fteidV6) == 0 {
		f.failIncorrect("has no address family")
	}
	if flags&fteidChoose == 0 {
		choose.pdr.Teid = uint32(f.number(4))
		if choose.pdr.Teid == 0 {
			e.fail(rule.reject("TEID 0 is for signalling"))
		}
		// The addresses must be there, but may be any: base stations may know the cluster by an address that NAT translates.
		f.addressIf(flags&fteidV4 != 0, 4)
		f.addressIf(flags&fteidV6 != 0, 16)
		return
	}
	if flags&fteidChooseID != 0 {
		choose.chooseID = new(uint32(f.number(1)))
	}
	for _, own := range e.cluster.GTPU {
		if own.Is4() && flags&fteidV4 != 0 || own.Is6() && flags&fteidV6 != 0 {
			choose.fteidAddresses = append(choose.fteidAddresses, own)
		}
	}
	if choose.fteidAddresses == nil {
		e.fail(rule.reject("gtpu_addresses has none of the family that it asks for"))
	}
}

// setUEAddresses replaces the UE addresses and the routes of choose.pdr with those in a PDI.
func (e *edit) setUEAddresses(rule ruleID, choose *chooseRequest, ies ieList) {
	pdr := choose.pdr
	pdr.Ue, pdr.Routes = nil, nil
	for element := range ies.all(ie.UEIPAddress) {
		e.addUEIPAddress(rule, choose, e.fields(element))
	}
	for _, ieType := range [...]uint16{ie.FramedRoute, ie.FramedIPv6Route} { // TS 29.244, 8.2.109 and 8.2.111
		for element := range ies.all(ieType) {
			// As in RADIUS, a gateway and metrics may follow the prefix.
			text, _, _ := strings.Cut(string(element.Payload), " ")
			route, _ := session.ParsePrefix(text) // addRoute rejects what does not parse
			e.addRoute(rule, pdr, route)
		}
	}
	if len(pdr.Ue)+len(pdr.Routes) > maxPrefixes {
		e.fail(rule.reject("it has more than %d addresses and routes", maxPrefixes))
	}
}

// addUEIPAddress adds the addresses in one UE IP Address IE to choose.pdr, and notes in choose the addresses that the
// UPF is to allocate. A delegated prefix becomes a route. The S/D flag is ignored, because not all SMFs set it: the
// PDR's source interface says which of a packet's addresses is the UE's.
func (e *edit) addUEIPAddress(rule ruleID, choose *chooseRequest, f *fieldReader) {
	flags := f.number(1)
	if flags&ueChooseV4 != 0 {
		choose.ueFamilies[inet.V4] = true
	}
	if flags&ueChooseV6 != 0 {
		choose.ueFamilies[inet.V6] = true
	}
	v4 := f.addressIf(flags&(ueV4|ueChooseV4) == ueV4, 4)
	v6 := f.addressIf(flags&(ueV6|ueChooseV6) == ueV6, 16)
	prefixBits := uePrefixBits
	if flags&ueDelegation != 0 {
		prefixBits -= int(f.number(1))
	}
	if flags&uePrefixLength != 0 {
		prefixBits = int(f.number(1))
	}
	for _, address := range [...]netip.Addr{v4, v6} {
		switch {
		case !address.IsValid():
		case !inet.AddrFrom(address).Routable():
			e.fail(rule.reject("%v cannot be a subscriber's address", address))
		default:
			choose.pdr.Ue = append(choose.pdr.Ue, address.AsSlice())
		}
	}
	if v6.IsValid() && prefixBits < uePrefixBits {
		e.addRoute(rule, choose.pdr, netip.PrefixFrom(v6, prefixBits))
	}
}

// addRoute adds a network that lies behind the UE to a PDR.
func (e *edit) addRoute(rule ruleID, pdr *session.PDR, route netip.Prefix) {
	if route.Bits() < minRouteBits || route.Bits() > uePrefixBits || !inet.AddrFrom(route.Masked().Addr()).Routable() {
		e.fail(rule.reject("a route must be a unicast prefix of %d to %d bits", minRouteBits, uePrefixBits))
		return
	}
	pdr.Routes = append(pdr.Routes, session.Route(route))
}

// readSDFFilter reads an SDF Filter (TS 29.244, 8.2.5). The session's compiler checks the flow description later.
func (e *edit) readSDFFilter(rule ruleID, f *fieldReader) *session.Filter {
	const hasDescription, hasToS, hasSPI, hasFlowLabel, hasID = 0x01, 0x02, 0x04, 0x08, 0x10
	flags := f.number(2) >> 8 // the second octet is spare
	filter := &session.Filter{}
	if flags&hasDescription != 0 {
		size := int(f.number(2))
		filter.Description = strings.ToValidUTF8(string(f.octets(size)), "?")
	}
	if flags&hasToS != 0 {
		filter.Tos = uint32(f.number(2))
	}
	if flags&(hasSPI|hasFlowLabel) != 0 {
		e.fail(rule.reject("filters by SPI or flow label are not supported"))
	}
	if flags&hasID != 0 {
		filter.Id = new(uint32(f.number(4)))
	}
	return filter
}
