package pfcp

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/control/pfcp/pfcppb"
	"github.com/bricks/bricks/internal/session"
)

// The most rules of each kind in a session. That of URRs is session.MaxURRs.
const maxPDRs, maxFARs, maxQERs = 64, 64, 64

// The bits of PFCPSMReq-Flags.
const (
	dropBuffered  = 0x01
	sendEndMarker = 0x02
	queryAll      = 0x04
)

// edit applies one request to a copy of a session. It does no I/O: the copy is
// stored whole afterwards, or thrown away.
type edit struct {
	parser
	*state
	session *session.Session
	totals  *session.Totals
	time    int64        // in milliseconds since 1970
	had     []netip.Addr // the subscriber's addresses before the edit

	flags   uint8  // the request's PFCPSMReq-Flags
	dnn     string // the request's APN or DNN
	wishes  []wish
	reports []*session.UsageReport
	ended   []*pfcppb.Tunnel // those that are to get an End Marker
}

// kind is one of the four kinds of rule.
type kind struct {
	ruleType               uint8
	id                     uint16
	idSize                 int
	create, update, remove uint16

	has func(s *session.Session, id uint32) bool
	// add reports false if the session has its limit.
	add  func(e *edit, id uint32) bool
	set  func(e *edit, rule ruleName, g group, isNew bool)
	drop func(e *edit, id uint32)
}

var kinds = [...]kind{
	{
		ie.RuleIDTypePDR, ie.PDRID, 2, ie.CreatePDR, ie.UpdatePDR, ie.RemovePDR,
		func(s *session.Session, id uint32) bool { return session.ByID(s.Pdrs, id) != nil },
		func(e *edit, id uint32) bool { return add(&e.session.Pdrs, &session.PDR{Id: id}, maxPDRs) },
		(*edit).setPDR,
		func(e *edit, id uint32) { drop(&e.session.Pdrs, id) },
	},
	{
		ie.RuleIDTypeFAR, ie.FARID, 4, ie.CreateFAR, ie.UpdateFAR, ie.RemoveFAR,
		func(s *session.Session, id uint32) bool { return session.ByID(s.Fars, id) != nil },
		func(e *edit, id uint32) bool { return add(&e.session.Fars, &session.FAR{Id: id}, maxFARs) },
		(*edit).setFAR,
		func(e *edit, id uint32) { drop(&e.session.Fars, id) },
	},
	{
		ie.RuleIDTypeQER, ie.QERID, 4, ie.CreateQER, ie.UpdateQER, ie.RemoveQER,
		func(s *session.Session, id uint32) bool { return session.ByID(s.Qers, id) != nil },
		func(e *edit, id uint32) bool { return add(&e.session.Qers, &session.QER{Id: id}, maxQERs) },
		(*edit).setQER,
		(*edit).dropQER,
	},
	{
		ie.RuleIDTypeURR, ie.URRID, 4, ie.CreateURR, ie.UpdateURR, ie.RemoveURR,
		func(s *session.Session, id uint32) bool { return session.ByID(s.Urrs, id) != nil },
		func(e *edit, id uint32) bool { return e.session.NewURR(id, e.totals, e.time) != nil },
		(*edit).setURR,
		(*edit).dropURR,
	},
}

func add[R any](rules *[]R, rule R, limit int) bool {
	*rules = append(*rules, rule)
	return len(*rules) <= limit
}

func drop[R interface{ GetId() uint32 }](rules *[]R, id uint32) {
	*rules = slices.DeleteFunc(*rules, func(rule R) bool { return rule.GetId() == id })
}

// apply takes removals first, so that a request may reuse an ID. Whether the rules
// name each other rightly is for the compiler to say, once all are in.
func (e *edit) apply(body group) error {
	if flags := body.find(ie.PFCPSMReqFlags); flags != nil {
		e.flags = e.open(flags).flags()
	}
	if userID := body.find(ie.UserID); userID != nil {
		e.session.Imsi = imsiOf(userID)
	}
	if dnn := body.find(ie.APNDNN); dnn != nil {
		e.dnn = e.open(dnn).name()
	}
	if e.flags&dropBuffered != 0 {
		e.session.Pfcp.Discards++
		e.session.Pfcp.IdlePeriod++
	}
	e.query(body)
	for i := range kinds {
		k := &kinds[i]
		e.eachRule(body, k, k.remove, func(rule ruleName, _ *ie.IE) { k.drop(e, rule.id) })
	}
	for i := range kinds {
		k := &kinds[i]
		e.eachRule(body, k, k.create, func(rule ruleName, element *ie.IE) {
			if k.add(e, rule.id) {
				k.set(e, rule, element.ChildIEs, true)
			} else {
				e.fail(rule.fails("the session has too many rules of this kind"))
			}
		})
		e.eachRule(body, k, k.update, func(rule ruleName, element *ie.IE) { k.set(e, rule, element.ChildIEs, false) })
	}
	e.session.Pfcp.Instance = cmp.Or(e.session.Pfcp.Instance, e.dnn)
	return e.err()
}

// eachRule visits the IEs of a type, until one fails. Their rules must exist, unless they are to be created.
func (e *edit) eachRule(body group, k *kind, ieType uint16, visit func(ruleName, *ie.IE)) {
	for i, element := range body {
		if element.Type != ieType {
			continue
		}
		rule := ruleName{k.ruleType, uint32(e.number(e.need(element.ChildIEs, k.id), k.idSize))}
		isTwin := func(other *ie.IE) bool { return other.Type == ieType && bytes.Equal(other.Payload, element.Payload) }
		switch exists := k.has(e.session, rule.id); {
		case e.fault != nil:
			return
		case exists != (ieType == k.create):
			visit(rule, element)
		case slices.ContainsFunc(body[:i], isTwin): // some SMFs list a shared rule once for each PDR
		case exists:
			e.fail(rule.fails("it exists already"))
		default:
			e.fail(rule.fails("the session has no such rule"))
		}
	}
}

// side reads a Source or Destination Interface.
func (e *edit) side(element *ie.IE) session.Interface {
	const access, core, sgiLAN, control = 0, 1, 2, 3
	switch f := e.open(element); f.number(1) & 0xf {
	case access:
		return session.Interface_INTERFACE_ACCESS
	case core, sgiLAN:
		return session.Interface_INTERFACE_CORE
	case control:
		return session.Interface_INTERFACE_CP_FUNCTION
	default:
		f.incorrect("names an interface that is not supported")
		return session.Interface_INTERFACE_UNSPECIFIED
	}
}

// instance returns the VLAN of the network instance that g names, or else the
// session's. Names without one all mean the default network.
func (e *edit) instance(g group) uint32 {
	control := e.session.Pfcp
	element := g.find(ie.NetworkInstance)
	if element == nil {
		return uint32(e.Instances[cmp.Or(control.Instance, e.dnn)])
	}
	name := e.open(element).name()
	if control.Instance == "" {
		control.Instance = name
	}
	return uint32(e.Instances[name])
}

// refuseAny fails a rule that asks for what would not be done.
func (e *edit) refuseAny(rule ruleName, g group, what string, ieTypes ...uint16) {
	if slices.ContainsFunc(ieTypes, func(ieType uint16) bool { return g.find(ieType) != nil }) {
		e.fail(rule.fails("%s are not supported", what))
	}
}
