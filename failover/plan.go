package failover

import "slices"

// Replicas is the number of raft replicas of a shard, nodes allowing.
const Replicas = 3

// WantedHolders returns the handler of a slot, and its standby if wanted. The
// handler is the slot's home, or failing that a node that holds it already.
// Successive slots of one home have different ordinals, and so different
// standbys, which spreads the home's load when it dies. Nodes in near, such as
// those of the home's region, go first.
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
	if i := slices.IndexFunc(current, available.Has); !available.Has(home) && i >= 0 {
		handler = current[i]
	} else if !available.Has(home) {
		handler = pick(available)
	}
	if others := available &^ SetOf(handler); standby && others != 0 {
		return []Node{handler, pick(others)}
	}
	return []Node{handler}
}

// NextHolders takes one step from current towards wanted, making before it
// breaks: new holders join at the end; once they are ready, they move to the
// front; only then do the others go. Every live node must have seen one step
// before the next is taken.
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

// Placement is where a shard's replicas are, and which should lead.
type Placement struct {
	Replicas NodeSet
	Leader   Node
}

// PlaceShards spreads replicas and leaders evenly over the available nodes,
// moving as few as it can. It returns its own result unchanged.
func PlaceShards(current []Placement, available NodeSet) []Placement {
	next := slices.Clone(current)
	if available == 0 {
		return next
	}
	var replicas, leads load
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
	for moved := true; moved; {
		moved = false
		for i := range next {
			shard := &next[i]
			from, to := replicas.most(shard.Replicas), replicas.least(available&^shard.Replicas)
			if to != Nobody && replicas.shift(from, to) {
				shard.Replicas ^= SetOf(from, to)
				moved = true
			}
		}
	}

	for i := range next {
		if !next[i].Replicas.Has(next[i].Leader) {
			next[i].Leader = leads.least(next[i].Replicas)
		}
		leads[next[i].Leader]++
	}
	for moved := true; moved; {
		moved = false
		for from := range available.All() {
			moved = leads.handOver(next, from, leads[from]-2, new(SetOf(from))) || moved
		}
	}
	return next
}

// load counts something for each node.
type load [MaxNodes]int

func (l *load) least(among NodeSet) Node { return l.extreme(among, 1) }
func (l *load) most(among NodeSet) Node  { return l.extreme(among, -1) }

func (l *load) extreme(among NodeSet, sign int) Node {
	best := Nobody
	for node := range among.All() {
		if best == Nobody || sign*l[node] < sign*l[best] {
			best = node
		}
	}
	return best
}

// shift moves one unit if that evens out the two nodes.
func (l *load) shift(from, to Node) bool {
	if l[from] < l[to]+2 {
		return false
	}
	l[from]--
	l[to]++
	return true
}

// handOver passes one of from's leaderships to a node with at most limit of
// them, through a chain of other leaders if no such node shares a shard with it.
func (l *load) handOver(shards []Placement, from Node, limit int, visited *NodeSet) bool {
	for i := range shards {
		if shards[i].Leader != from {
			continue
		}
		for to := range shards[i].Replicas.All() {
			if visited.Has(to) {
				continue
			}
			*visited |= SetOf(to)
			if l[to] <= limit || l.handOver(shards, to, limit, visited) {
				shards[i].Leader = to
				l[from]--
				l[to]++
				return true
			}
		}
	}
	return false
}
