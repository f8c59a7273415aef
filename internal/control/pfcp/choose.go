package pfcp

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// chosen is what we picked for one attempt at a request.
type chosen struct {
	keys     []keyhash.Key // those that may be drawn again, should they be taken
	elements []*ie.IE      // for the answer
}

// choose grants an edit's wishes. It prefers keys in the session's home shard,
// which make the write one log entry. With care, it looks for free addresses first.
func (s *Server) choose(ctx context.Context, e *edit, home int, care bool) (c chosen, err error) {
	control := e.session.Pfcp
	var addresses [2]netip.Addr
	for _, w := range e.wishes {
		parts := []*ie.IE{ie.NewPDRID(uint16(w.detect.Id))}
		if w.endpoints != nil {
			s.chooseTEID(control, w, home, &c)
			parts = append(parts, newFTEID(w.detect.Teid, w.endpoints...))
		}
		for family, wanted := range w.addresses {
			if wanted && !addresses[family].IsValid() {
				if addresses[family], err = s.chooseAddress(ctx, e, inet.Family(family), home, care, &c); err != nil {
					return c, err
				}
			}
			if wanted {
				w.detect.Ue = append(w.detect.Ue, addresses[family].AsSlice())
			}
		}
		if w.addresses != [2]bool{} {
			parts = append(parts, newUEAddress(w, addresses))
		}
		if w.isNew {
			c.elements = append(c.elements, grouped(ie.CreatedPDR, parts...))
		} else {
			c.elements = append(c.elements, grouped(ie.UpdatedPDR, parts...))
		}
	}
	control.ChosenTeids = slices.DeleteFunc(control.ChosenTeids, func(choice *session.ChosenTEID) bool {
		return !slices.ContainsFunc(e.session.Pdrs, func(d *session.PDR) bool { return d.Teid == choice.Teid })
	})
	control.Leases = slices.DeleteFunc(control.Leases, func(lease *session.Lease) bool {
		return !slices.Contains(e.session.UEs(), addrOf(lease.Ue).Netip())
	})
	return c, nil
}

// chooseTEID remembers a CHOOSE ID for the life of its tunnel: later flows join it by that.
func (s *Server) chooseTEID(control *session.PFCPState, w wish, home int, c *chosen) {
	if w.chooseID != nil {
		if earlier := session.ByID(control.ChosenTeids, *w.chooseID); earlier != nil {
			w.detect.Teid = earlier.Teid
			return
		}
	}
	for shards := len(s.state().meta.Shards); w.detect.Teid == 0; {
		teid := rand.Uint32()
		if key := session.TunnelKey(teid); s.Sessions.Hasher().Sum(key).Part(shards) == home && !slices.Contains(c.keys, key) {
			w.detect.Teid, c.keys = teid, append(c.keys, key)
		}
	}
	if w.chooseID != nil {
		control.ChosenTeids = append(control.ChosenTeids, &session.ChosenTEID{Id: *w.chooseID, Teid: w.detect.Teid})
	}
}

// chooseAddress gives a subscriber that has an address of the family the same one again.
func (s *Server) chooseAddress(ctx context.Context, e *edit, family inet.Family, home int, care bool, c *chosen) (netip.Addr, error) {
	for _, a := range slices.Concat(e.session.UEs(), e.had) {
		if inet.AddrFrom(a).Family() == family {
			return a, nil
		}
	}
	control := e.session.Pfcp
	instance := e.Instances[control.Instance]
	a, err := s.draw(ctx, search{e.poolsOf(control.Instance, family), instance, home}, care)
	control.Leases = append(control.Leases, &session.Lease{Ue: a.AsSlice(), Instance: uint32(instance)})
	c.keys = append(c.keys, session.InInstance(session.AddressKey(inet.AddrFrom(a)), instance))
	return a, err
}

func newUEAddress(w wish, addresses [2]netip.Addr) *ie.IE {
	payload := []byte{flag(w.detect.Source == session.Interface_INTERFACE_CORE, ueDestination)}
	for family, bit := range [...]uint8{inet.V4: ueV4, inet.V6: ueV6} {
		if w.addresses[family] {
			payload = append(payload, addresses[family].AsSlice()...)
			payload[0] |= bit
		}
	}
	return ie.New(ie.UEIPAddress, payload)
}

// placementOf returns the first rule that a session meets, or nil.
func (now *state) placementOf(rules *session.Session) *settings.Placement {
	if len(now.PFCP.Placement) == 0 {
		return nil
	}
	ran, _ := rules.RAN()
	ues := rules.UEs()
	for i, rule := range now.PFCP.Placement {
		if rule.RAN.Contains(ran) || slices.ContainsFunc(ues, rule.Pool.Contains) ||
			rule.Instance != "" && rule.Instance == rules.Pfcp.Instance {
			return &now.PFCP.Placement[i]
		}
	}
	return nil
}

// place returns a session's slot. One that has a slot keeps it, unless it now
// meets another rule, as when its base station has become known.
func (s *Server) place(now *state, rules *session.Session, current *uint8) (slot uint8, done func(), err error) {
	if rule := now.placementOf(rules); rule != nil && rule.Text != rules.Pfcp.PlacedBy {
		node, region := rule.Node, rule.Region
		for _, member := range now.meta.Members {
			if strings.EqualFold(member.Name, node) {
				node = member.Name
			}
			if own := member.GetProfile().GetRegion(); strings.EqualFold(own, region) {
				region = own
			}
		}
		// A subscriber is better served by the wrong node than by none.
		if slot, done, err = s.Sessions.Place(node, region, current); err == nil {
			rules.Pfcp.PlacedBy, rules.Region, rules.Pinned = rule.Text, region, true
			return slot, done, nil
		}
		s.noisy.Warn().Err(err).Str("rule", rule.Text).Msg("a rule of pfcp.placement cannot be obeyed")
	}
	if current != nil {
		return *current, func() {}, nil
	}
	return s.Sessions.Place("", "", nil)
}
