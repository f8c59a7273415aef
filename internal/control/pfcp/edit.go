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

// These are the most rules of each type that a session may have. The limit for URRs is session.MaxURRs.
const maxPDRs, maxFARs, maxQERs = 64, 64, 64

// These are the bits of the PFCPSMReq-Flags IE (TS 29.244, 8.2.31).
const (
	flagDropBuffered  = 0x01 // DROBU
	flagSendEndMarker = 0x02 // SNDEM
	flagQueryAllURRs  = 0x04 // QAURR
)

// edit applies the IEs of one Session Establishment or Modification Request (TS 29.244, 7.5.2 and 7.5.4) to a copy
// of a session. It does no I/O. Its caller stores the copy whole, or discards it if the request is rejected.
type edit struct {
	parser
	cluster     *clusterState
	session     *session.Session
	totals      *session.Totals // the session's usage counters
	now         int64           // in milliseconds since 1970
	previousUEs []netip.Addr    // the UE's addresses before the edit

	flags uint8  // the request's PFCPSMReq-Flags
	dnn   string // the request's APN/DNN

	// These are the work that the edit leaves to its caller.
	chooseRequests []chooseRequest        // the F-TEIDs and UE addresses to allocate
	reports        []*session.UsageReport // the usage reports for the response
	endMarkers     []*pfcppb.Tunnel       // the tunnels that are to get an End Marker
}

// newEdit starts an edit that changes rules in place. now is in milliseconds since 1970.
func newEdit(cluster *clusterState, rules *session.Session, totals *session.Totals, now int64) *edit {
	return &edit{cluster: cluster, session: rules, totals: totals, now: now, previousUEs: rules.UEs()}
}

// ruleKind describes how one type of rule is created, updated and removed.
type ruleKind struct {
	ruleType                     uint8  // as in a Failed Rule ID
	idIE                         uint16 // the type of the IE that holds a rule's ID
	idSize                       int    // in octets
	createIE, updateIE, removeIE uint16 // the types of the grouped IEs

	exists func(s *session.Session, id uint32) bool
	// add adds a rule that has only its ID, and reports whether the session had room for it.
	add func(e *edit, id uint32) bool
	// set applies the children of a Create or Update IE to a rule that exists.
	set    func(e *edit, rule ruleID, ies ieList, isNew bool)
	remove func(e *edit, id uint32)
}

// These are the values of the argument isNew of ruleKind.set.
const newRule, existingRule = true, false

// ruleKinds describes PDRs, FARs, QERs and URRs. BARs are ignored, because the cluster's buffer settings apply instead.
var ruleKinds = [...]ruleKind{
	{
		ruleType: ie.RuleIDTypePDR, idIE: ie.PDRID, idSize: 2,
		createIE: ie.CreatePDR, updateIE: ie.UpdatePDR, removeIE: ie.RemovePDR,
		exists: func(s *session.Session, id uint32) bool { return session.ByID(s.Pdrs, id) != nil },
		add:    func(e *edit, id uint32) bool { return appendRule(&e.session.Pdrs, &session.PDR{Id: id}, maxPDRs) },
		set:    (*edit).setPDR,
		remove: func(e *edit, id uint32) { deleteRule(&e.session.Pdrs, id) },
	},
	{
		ruleType: ie.RuleIDTypeFAR, idIE: ie.FARID, idSize: 4,
		createIE: ie.CreateFAR, updateIE: ie.UpdateFAR, removeIE: ie.RemoveFAR,
		exists: func(s *session.Session, id uint32) bool { return session.ByID(s.Fars, id) != nil },
		add:    func(e *edit, id uint32) bool { return appendRule(&e.session.Fars, &session.FAR{Id: id}, maxFARs) },
		set:    (*edit).setFAR,
		remove: func(e *edit, id uint32) { deleteRule(&e.session.Fars, id) },
	},
	{
		ruleType: ie.RuleIDTypeQER, idIE: ie.QERID, idSize: 4,
		createIE: ie.CreateQER, updateIE: ie.UpdateQER, removeIE: ie.RemoveQER,
		exists: func(s *session.Session, id uint32) bool { return session.ByID(s.Qers, id) != nil },
		add:    func(e *edit, id uint32) bool { return appendRule(&e.session.Qers, &session.QER{Id: id}, maxQERs) },
		set:    (*edit).setQER,
		remove: (*edit).removeQER,
	},
	{
		ruleType: ie.RuleIDTypeURR, idIE: ie.URRID, idSize: 4,
		createIE: ie.CreateURR, updateIE: ie.UpdateURR, removeIE: ie.RemoveURR,
		exists: func(s *session.Session, id uint32) bool { return session.ByID(s.Urrs, id) != nil },
		add:    func(e *edit, id uint32) bool { return e.session.NewURR(id, e.totals, e.now) != nil },
		set:    (*edit).setURR,
		remove: (*edit).removeURR,
	},
}

// appendRule appends a rule, and reports whether the list is still within limit.
func appendRule[R any](rules *[]R, rule R, limit int) bool {
	*rules = append(*rules, rule)
	return len(*rules) <= limit
}

// deleteRule removes the rule with an ID from a list.
func deleteRule[R interface{ GetId() uint32 }](rules *[]R, id uint32) {
	*rules = slices.DeleteFunc(*rules, func(rule R) bool { return rule.GetId() == id })
}

// withoutID removes an ID from a PDR's list of QERs or URRs.
func withoutID(ids []uint32, id uint32) []uint32 {
	return slices.DeleteFunc(ids, func(other uint32) bool { return other == id })
}

// apply applies a request's IEs. Removals come first, so that a request may remove a rule and reuse its ID.
// It does not check the references between rules: the session's compiler does that, once all rules are in.
func (e *edit) apply(body ieList) error {
	if flags := body.find(ie.PFCPSMReqFlags); flags != nil {
		e.flags = e.fields(flags).optionalOctet()
	}
	if userID := body.find(ie.UserID); userID != nil {
		e.session.Imsi = imsiOf(userID)
	}
	if dnn := body.find(ie.APNDNN); dnn != nil {
		e.dnn = e.fields(dnn).name()
	}
	if e.flags&flagDropBuffered != 0 {
		e.session.Pfcp.Discards++
		e.session.Pfcp.IdlePeriod++
	}
	e.queryURRs(body)
	for i := range ruleKinds {
		kind := &ruleKinds[i]
		e.eachRule(body, kind, kind.removeIE, func(rule ruleID, _ ieList) { kind.remove(e, rule.id) })
	}
	for i := range ruleKinds {
		kind := &ruleKinds[i]
		e.eachRule(body, kind, kind.createIE, func(rule ruleID, ies ieList) { e.createRule(kind, rule, ies) })
		e.eachRule(body, kind, kind.updateIE, func(rule ruleID, ies ieList) { kind.set(e, rule, ies, existingRule) })
	}
	e.session.Pfcp.Instance = cmp.Or(e.session.Pfcp.Instance, e.dnn)
	return e.err()
}

// createRule applies one Create PDR, Create FAR, Create QER or Create URR.
func (e *edit) createRule(kind *ruleKind, rule ruleID, ies ieList) {
	hadRoom := kind.add(e, rule.id)
	if !hadRoom {
		e.fail(rule.reject("the session has too many rules of this kind"))
		return
	}
	kind.set(e, rule, ies, newRule)
}

// eachRule calls visit with the ID and the children of each Create, Update or Remove IE of one type, until the edit
// fails. A rule that is to be created must not exist yet, and a rule that is to be updated or removed must exist.
func (e *edit) eachRule(body ieList, kind *ruleKind, ieType uint16, visit func(ruleID, ieList)) {
	mustExist := ieType != kind.createIE
	for i, element := range body {
		if element.Type != ieType {
			continue
		}
		rule := ruleID{kind.ruleType, uint32(e.number(e.mandatory(element.ChildIEs, kind.idIE), kind.idSize))}
		exists := kind.exists(e.session, rule.id)
		isCopy := func(other *ie.IE) bool { return other.Type == ieType && bytes.Equal(other.Payload, element.Payload) }
		switch {
		case e.failure != nil:
			return
		case exists == mustExist:
			visit(rule, element.ChildIEs)
		case slices.ContainsFunc(body[:i], isCopy):
			// An exact copy is skipped, because some SMFs list a shared rule once for each PDR.
		case exists:
			e.fail(rule.reject("it exists already"))
		default:
			e.fail(rule.reject("the session has no such rule"))
		}
	}
}

// readInterface reads a Source Interface or a Destination Interface (TS 29.244, 8.2.2 and 8.2.24).
func (e *edit) readInterface(element *ie.IE) session.Interface {
	const access, core, n6LAN, cpFunction = 0, 1, 2, 3
	f := e.fields(element)
	value := f.number(1) & 0xf
	switch value {
	case access:
		return session.Interface_INTERFACE_ACCESS
	case core, n6LAN:
		return session.Interface_INTERFACE_CORE
	case cpFunction:
		return session.Interface_INTERFACE_CP_FUNCTION
	default:
		f.failIncorrect("names an interface that is not supported")
		return session.Interface_INTERFACE_UNSPECIFIED
	}
}

// readNetworkInstance returns the VLAN of the Network Instance among ies (TS 29.244, 8.2.4), or else that of the
// session's instance. The first name that is read becomes the session's network instance. A name without a VLAN
// gives 0, the default network.
func (e *edit) readNetworkInstance(ies ieList) (vlan uint32) {
	state := e.session.Pfcp
	element := ies.find(ie.NetworkInstance)
	if element == nil {
		return uint32(e.cluster.Instances[cmp.Or(state.Instance, e.dnn)])
	}
	name := e.fields(element).name()
	if state.Instance == "" {
		state.Instance = name
	}
	return uint32(e.cluster.Instances[name])
}

// failIfPresent rejects a rule that has an IE of any of the given types. Such IEs ask for
// features that the cluster lacks.
func (e *edit) failIfPresent(rule ruleID, ies ieList, features string, ieTypes ...uint16) {
	if slices.ContainsFunc(ieTypes, ies.has) {
		e.fail(rule.reject("%s are not supported", features))
	}
}
