package session

import "github.com/bricks/bricks/keyhash"

// Candidate is a compiled rule that a packet may match, and the PDR that it came from.
type Candidate struct {
	Rule *Rule
	PDR  *PDR
}

// Explain returns the rules that packets with a lookup key may match, in order of precedence, and their direction.
// It describes the session that was compiled last, for `bricksctl trace`.
func (c *Compiler) Explain(key keyhash.Key) (direction Direction, rules []Candidate) {
	ue, hasAddress := AddressIn(key)
	appliesToKey := func(r *Rule) bool {
		switch {
		case r.tunnelled:
			return key == TunnelKey(r.teid)
		case key.Hi&kindMask == kindTEID || !r.matchesArrival(&Packet{Instance: uint16(key.Hi >> instanceShift)}):
			return false
		default:
			return !hasAddress || c.program.Owns(r, ue) && c.filtersMatchSome(r, ue.Family())
		}
	}
	for i := range c.program.Rules {
		r := &c.program.Rules[i]
		if !appliesToKey(r) {
			continue
		}
		direction = r.Direction
		rules = append(rules, Candidate{Rule: r, PDR: c.pdrs[i]})
		if hasAddress && c.filtersMatchAll(r, ue.Family()) {
			break // no packet gets past this rule
		}
	}
	return direction, rules
}
