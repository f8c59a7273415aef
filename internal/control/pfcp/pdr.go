package pfcp

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// The bits of an F-TEID and of a UE IP Address.
const (
	teidV4, teidV6, teidChoose, teidChooseID = 0x01, 0x02, 0x04, 0x08

	ueV6, ueV4, ueDestination, ueDelegation, ueChooseV4, ueChooseV6, uePrefixLength = 0x01, 0x02, 0x04, 0x08, 0x10, 0x20, 0x40
)

const (
	// maxPrefixes is the most addresses and routes of a PDR.
	maxPrefixes = 32
	// shortestRoute keeps one subscriber from claiming the whole Internet.
	shortestRoute = 8
)

// wish is what a PDR leaves to us to choose.
type wish struct {
	detect *session.PDR
	isNew  bool

	endpoints []netip.Addr // of the F-TEID; nil if it wants none
	chooseID  *uint32
	addresses [2]bool // by family
}

func (e *edit) setPDR(rule ruleName, g group, isNew bool) {
	d := session.ByID(e.session.Pdrs, rule.id)
	if isNew {
		e.need(g, ie.PDI)
		if g.find(ie.FARID) == nil && g.find(ie.ActivatePredefinedRules) == nil {
			e.fail(offence(ie.CauseConditionalIEMissing, ie.FARID, "is missing"))
		}
	}
	e.refuseAny(rule, g, "predefined rules", ie.ActivatePredefinedRules)
	if precedence := g.find(ie.Precedence); precedence != nil {
		d.Precedence = uint32(e.number(precedence, 4))
	}
	if far := g.find(ie.FARID); far != nil {
		d.FarId = uint32(e.number(far, 4))
	}
	e.setIDs(&d.QerIds, g, ie.QERID)
	e.setIDs(&d.UrrIds, g, ie.URRID)
	if pdi := g.find(ie.PDI); pdi != nil {
		e.setPDI(rule, d, pdi.ChildIEs, isNew)
	}
}

// setIDs replaces a list if g has any of its IEs.
func (e *edit) setIDs(ids *[]uint32, g group, ieType uint16) {
	var given []uint32
	for element := range g.all(ieType) {
		if id := uint32(e.number(element, 4)); !slices.Contains(given, id) {
			given = append(given, id)
			*ids = given
		}
	}
}

// setPDI replaces the PDI, as the standard says, if the new one says where packets
// come from. Open5GS sends one with only filters, and means the rest to stay.
func (e *edit) setPDI(rule ruleName, d *session.PDR, g group, isNew bool) {
	e.refuseAny(rule, g, "applications, Ethernet and traffic endpoints", ie.ApplicationID, ie.EthernetPacketFilter, ie.TrafficEndpointID)
	d.Source, d.Filters = e.side(e.need(g, ie.SourceInterface)), nil
	tunnel, w := g.find(ie.FTEID), wish{detect: d, isNew: isNew}
	if tunnel != nil || g.find(ie.UEIPAddress) != nil || isNew {
		e.setSubscriber(rule, &w, g)
		if d.Qfis = 0; tunnel != nil {
			e.setTunnel(rule, &w, e.open(tunnel))
		} else if d.Source == session.Interface_INTERFACE_CORE {
			d.Teid, d.Instance = 0, e.instance(g)
		}
	}
	if d.Source != session.Interface_INTERFACE_CORE && d.Teid == 0 && w.endpoints == nil {
		e.fail(offence(ie.CauseConditionalIEMissing, ie.FTEID, "is missing"))
	}
	if g.find(ie.QFI) != nil {
		d.Qfis = 0
	}
	for element := range g.all(ie.QFI) {
		d.Qfis |= 1 << (e.number(element, 1) & 0x3f)
	}
	for element := range g.all(ie.SDFFilter) {
		d.Filters = append(d.Filters, e.filter(rule, e.open(element)))
	}
	if w.endpoints != nil || w.addresses != [2]bool{} {
		e.wishes = append(e.wishes, w)
	}
}

func (e *edit) setTunnel(rule ruleName, w *wish, f *fields) {
	flags := f.number(1)
	if flags&(teidV4|teidV6) == 0 {
		f.incorrect("has no address family")
	}
	if flags&teidChoose == 0 {
		// The address is not checked: it is the one that base stations know us by, perhaps through NAT.
		if w.detect.Teid = uint32(f.number(4)); w.detect.Teid == 0 {
			e.fail(rule.fails("TEID 0 is for signalling"))
		}
		f.address(flags&teidV4 != 0, 4)
		f.address(flags&teidV6 != 0, 16)
		return
	}
	if flags&teidChooseID != 0 {
		w.chooseID = new(uint32(f.number(1)))
	}
	for _, a := range e.GTPU {
		if a.Is4() && flags&teidV4 != 0 || a.Is6() && flags&teidV6 != 0 {
			w.endpoints = append(w.endpoints, a)
		}
	}
	if w.endpoints == nil {
		e.fail(rule.fails("gtpu_addresses has none of the family that it asks for"))
	}
}

// setSubscriber takes the side, not the source/destination bit, to say which of a
// packet's addresses is the subscriber's. Not all SMFs set that bit.
func (e *edit) setSubscriber(rule ruleName, w *wish, g group) {
	d := w.detect
	d.Ue, d.Routes = nil, nil
	for element := range g.all(ie.UEIPAddress) {
		f := e.open(element)
		flags, length := f.number(1), 64
		w.addresses[inet.V4], w.addresses[inet.V6] = w.addresses[inet.V4] ||
			flags&ueChooseV4 != 0, w.addresses[inet.V6] ||
			flags&ueChooseV6 != 0
		v4, v6 := f.address(flags&(ueV4|ueChooseV4) == ueV4, 4), f.address(flags&(ueV6|ueChooseV6) == ueV6, 16)
		if flags&ueDelegation != 0 {
			length -= int(f.number(1))
		}
		if flags&uePrefixLength != 0 {
			length = int(f.number(1))
		}
		for _, a := range [...]netip.Addr{v4, v6} {
			switch {
			case !a.IsValid():
			case !inet.AddrFrom(a).Routable():
				e.fail(rule.fails("%v cannot be a subscriber's address", a))
			default:
				d.Ue = append(d.Ue, a.AsSlice())
			}
		}
		if v6.IsValid() && length < 64 {
			e.addRoute(rule, d, netip.PrefixFrom(v6, length))
		}
	}
	for _, ieType := range [...]uint16{ie.FramedRoute, ie.FramedIPv6Route} {
		for element := range g.all(ieType) {
			// As in RADIUS, a gateway and metrics may follow.
			text, _, _ := strings.Cut(string(element.Payload), " ")
			route, _ := session.ParsePrefix(text)
			e.addRoute(rule, d, route)
		}
	}
	if len(d.Ue)+len(d.Routes) > maxPrefixes {
		e.fail(rule.fails("it has more than %d addresses and routes", maxPrefixes))
	}
}

func (e *edit) addRoute(rule ruleName, d *session.PDR, route netip.Prefix) {
	if route.Bits() < shortestRoute || route.Bits() > 64 || !inet.AddrFrom(route.Masked().Addr()).Routable() {
		e.fail(rule.fails("a route must be a unicast prefix of %d to 64 bits", shortestRoute))
		return
	}
	d.Routes = append(d.Routes, session.Route(route))
}

func (e *edit) filter(rule ruleName, f *fields) *session.Filter {
	const description, tos, spi, flowLabel, id = 0x01, 0x02, 0x04, 0x08, 0x10
	flags, filter := f.number(2)>>8, &session.Filter{}
	if flags&description != 0 {
		filter.Description = strings.ToValidUTF8(string(f.bytes(int(f.number(2)))), "?")
	}
	if flags&tos != 0 {
		filter.Tos = uint32(f.number(2))
	}
	if flags&(spi|flowLabel) != 0 {
		e.fail(rule.fails("filters by SPI or flow label are not supported"))
	}
	if flags&id != 0 {
		filter.Id = new(uint32(f.number(4)))
	}
	return filter
}
