package failover

import "slices"

// Replicas is the number of replicas of a shard (a raft group that stores part of the sessions), if the cluster has
// that many nodes.
const Replicas = 3

// WantedHolders returns the nodes that should have the FIB entries of a slot (a group of sessions that fail
// over together): its handler, which forwards its packets, followed by a standby if standby is set.
//
// The handler is home, the node that the slot belongs to. If home is not available, a node among
// the current holders is preferred. Ordinal numbers the slots of one home. It gives them different
// standbys, which spreads the home's load when it dies. Nodes in near, such as
// those of the home's region, are picked first.
func WantedHolders(home Node, ordinal int, current []Node, available, near NodeSet, standby bool) []Node {
	pick := func(from NodeSet) Node {
		if from&near != 0 {
			from &= near
		}
		node := from.After(home)
		for range ordinal % from.Len() {
			node = from.After(node)
		}
		return node
	}
	if available == 0 {
		return current
	}
	handler := home
	if !available.Has(home) {
		if i := slices.IndexFunc(current, available.Has); i >= 0 {
			handler = current[i]
		} else {
			handler = pick(available)
		}
	}
	if others := available &^ SetOf(handler); standby && others != 0 {
		return []Node{handler, pick(others)}
	}
	return []Node{handler}
}

// NextHolders returns a slot's holders after one make-before-break step from current
// towards wanted. New holders join at the end of the list. Once they are in ready (they have
// the slot's entries), they move to the front. Only then are the others removed.
// Every live node must have seen one step before the next is taken.
func NextHolders(current, wanted []Node, ready NodeSet) []Node {
	without := func(list, unwanted []Node) []Node {
		return slices.DeleteFunc(slices.Clone(list), SetOf(unwanted...).Has)
	}
	switch {
	case SetOf(wanted...)&^SetOf(current...) != 0:
		return slices.Concat(current, without(wanted, current))
	case SetOf(wanted...)&^ready != 0:
		return current
	case !slices.Equal(current[:len(wanted)], wanted):
		return slices.Concat(wanted, without(current, wanted))
	default:
		return wanted
	}
}

// Placement says which nodes have a shard's raft replicas, and which replica should lead.
type Placement struct {
	Replicas NodeSet
	Leader   Node
}

// PlaceShards spreads the shards' replicas and leaders evenly over the available nodes,
// moving as few as it can. Given its own result and the same nodes, it changes nothing.
func PlaceShards(current []Placement, available NodeSet) []Placement {
	next := slices.Clone(current)
	if available == 0 {
		return next
	}
	// Drop the replicas on unavailable nodes, and put new ones on the least loaded nodes.
	var replicas, leads nodeLoad
	for i := range next {
		next[i].Replicas &= available
		for node := range next[i].Replicas.All() {
			replicas[node]++
		}
	}
	for i := range next {
		for shard := &next[i]; shard.Replicas.Len() < min(Replicas, available.Len()); {
			node := replicas.least(available &^ shard.Replicas)
			shard.Replicas |= SetOf(node)
			replicas[node]++
		}
	}
	// Move replicas until no move evens out the load.
	for moved := true; moved; {
		moved = false
		for i := range next {
			shard := &next[i]
			from, to := replicas.most(shard.Replicas), replicas.least(available&^shard.Replicas)
			if to != Nobody && replicas[from] >= replicas[to]+2 {
				replicas[from]--
				replicas[to]++
				shard.Replicas ^= SetOf(from, to)
				moved = true
			}
		}
	}

	// Give every shard a leader among its replicas, and then even out the leaders.
	for i := range next {
		if !next[i].Replicas.Has(next[i].Leader) {
			next[i].Leader = leads.least(next[i].Replicas)
		}
		leads[next[i].Leader]++
	}
	for moved := true; moved; {
		moved = false
		for from := range available.All() {
			// A transfer evens out the load only if the receiver leads at least two shards fewer.
			transferred := leads.transferLeadership(next, from, leads[from]-2, new(SetOf(from)))
			moved = moved || transferred
		}
	}
	return next
}

// nodeLoad counts the replicas, or the leaderships, of each node.
type nodeLoad [MaxNodes]int

func (l *nodeLoad) least(among NodeSet) Node { return l.minimize(among, 1) }
func (l *nodeLoad) most(among NodeSet) Node  { return l.minimize(among, -1) }

// minimize returns the node in among whose load, multiplied by sign, is lowest, or Nobody if among is empty.
func (l *nodeLoad) minimize(among NodeSet, sign int) Node {
	best := Nobody
	for node := range among.All() {
		if best == Nobody || sign*l[node] < sign*l[best] {
			best = node
		}
	}
	return best
}

// transferLeadership passes one of the leaderships of node from to a node that has at most limit
// of them. If no such node shares a shard with it, leaderships move along a chain of other
// leaders. It reports whether it found a way, and skips the nodes in visited.
func (l *nodeLoad) transferLeadership(shards []Placement, from Node, limit int, visited *NodeSet) bool {
	for i := range shards {
		if shards[i].Leader != from {
			continue
		}
		for to := range shards[i].Replicas.All() {
			if visited.Has(to) {
				continue
			}
			*visited |= SetOf(to)
			hasRoom := l[to] <= limit
			if !hasRoom {
				hasRoom = l.transferLeadership(shards, to, limit, visited)
			}
			if hasRoom {
				shards[i].Leader = to
				l[from]--
				l[to]++
				return true
			}
		}
	}
	return false
}
