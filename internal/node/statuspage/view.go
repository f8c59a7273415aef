package statuspage

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/bricks/bricks/api"
)

// These are the CSS classes that colour a state green, amber or red.
const colourGood, colourWarn, colourBad = "good", "warn", "bad"

// maxHeat is the darkest shade of a cell in the traffic matrix. style.css has a class for each shade.
const maxHeat = 5

// view is the data of the template page.html: a snapshot, and the totals and rates that are derived from it.
type view struct {
	Snapshot
	// At is when the snapshot was asked for. The page shows that time, and rates are measured from it.
	At time.Time
	// receivedAt is when the snapshot arrived, which is later if a node is slow to answer. The view is cached from
	// then on, so that a slow snapshot is not out of date on arrival.
	receivedAt time.Time

	// Verdict is the cluster's state in a word or two, and Colour is its CSS class.
	Verdict, Colour string
	// Serving counts the nodes that take traffic.
	Serving int
	// Forwarded and Dropped count the packets of the whole cluster.
	Forwarded, Dropped counter
	Nodes              []nodeView
	Drops              []dropView // the highest rate first
}

// counter is a count of packets, with its rate since the previous view.
type counter struct {
	Total uint64
	Rate  float64 // in packets a second
	// Heat is the shade of a cell in the traffic matrix, from 0 to maxHeat for the busiest cell.
	Heat int
}

// nodeView is one node's card, and its row of the traffic matrix.
type nodeView struct {
	*api.NodeStatus
	Colour    string // the CSS class of the node's state
	Forwarded counter
	// To counts the packets that the node sent to each node over the interconnect, in the order of view.Nodes.
	// The node's own entry counts the packets that it handled without a hop.
	To []*counter
}

// dropView is one row of the table of drops: a reason, the nodes that dropped packets for it, and how many.
type dropView struct {
	Reason string
	Nodes  []string
	counter
}

// add takes in one node's count, given its values now and some seconds before. It leaves the rate
// alone if seconds is 0, or if the count has fallen, as it does when the node restarts.
func (c *counter) add(now, before uint64, seconds float64) {
	c.Total += now
	if now >= before && seconds > 0 {
		c.Rate += float64(now-before) / seconds
	}
}

// String returns the rate, as in "1.5k/s".
func (c counter) String() string { return abbreviate(c.Rate) + "/s" }

// newView lays out a snapshot that was asked for at the given time. Rates are measured since the previous view.
func newView(at time.Time, snapshot Snapshot, previous *view) *view {
	v := &view{Snapshot: snapshot, At: at, receivedAt: time.Now()}
	v.Verdict, v.Colour = clusterVerdict(snapshot.Status)
	var matrix []*counter
	drops := map[string]*dropView{}
	for _, node := range snapshot.Status.GetNodes() {
		before, seconds := previous.Status.Node(node.Name), at.Sub(previous.At).Seconds()
		if len(before.GetPacketsByHops()) == 0 { // the node did not answer then, so it has no rates
			seconds = 0
		}
		row := nodeView{NodeStatus: node, Colour: nodeColour(node)}
		row.Forwarded.add(sum(node.PacketsByHops), sum(before.GetPacketsByHops()), seconds)
		v.Forwarded.add(sum(node.PacketsByHops), sum(before.GetPacketsByHops()), seconds)
		for _, to := range snapshot.Status.Nodes {
			cell := &counter{}
			cell.add(packetsBetween(node, to.Name), packetsBetween(before, to.Name), seconds)
			row.To = append(row.To, cell)
		}
		matrix = append(matrix, row.To...)
		for reason, count := range node.Drops {
			if drops[reason] == nil {
				drops[reason] = &dropView{Reason: reason}
			}
			drops[reason].Nodes = append(drops[reason].Nodes, node.Name)
			drops[reason].add(count, before.GetDrops()[reason], seconds)
			v.Dropped.add(count, before.GetDrops()[reason], seconds)
		}
		v.Nodes = append(v.Nodes, row)
		if node.State == api.StateServing || node.State == api.StateFilling {
			v.Serving++
		}
	}
	setHeat(matrix)
	for _, reason := range slices.Sorted(maps.Keys(drops)) {
		v.Drops = append(v.Drops, *drops[reason])
	}
	slices.SortStableFunc(v.Drops, func(a, b dropView) int { return cmp.Or(cmp.Compare(b.Rate, a.Rate), cmp.Compare(b.Total, a.Total)) })
	return v
}

// setHeat shades the cells of the traffic matrix by their rates, or by their totals while there is no traffic.
func setHeat(cells []*counter) {
	var highest counter
	for _, cell := range cells {
		highest.Rate, highest.Total = max(highest.Rate, cell.Rate), max(highest.Total, cell.Total)
	}
	for _, cell := range cells {
		if highest.Rate > 0 {
			cell.Heat = int(math.Ceil(maxHeat * (cell.Rate / highest.Rate)))
		} else if highest.Total > 0 {
			cell.Heat = int(math.Ceil(maxHeat * (float64(cell.Total) / float64(highest.Total))))
		}
	}
}

// packetsBetween returns how many packets a node sent to another, or handled without a hop if both are the same node.
func packetsBetween(from *api.NodeStatus, to string) uint64 {
	if byHops := from.GetPacketsByHops(); len(byHops) > 0 && from.Name == to {
		return byHops[0]
	}
	return from.GetPacketsTo()[to]
}

// sum adds up counts.
func sum(counts []uint64) (total uint64) {
	for _, count := range counts {
		total += count
	}
	return total
}

// clusterVerdict sums up a cluster's status, which is nil until the node has joined.
func clusterVerdict(status *api.Status) (verdict, colour string) {
	switch {
	case status == nil:
		return "Not joined", colourWarn
	case status.Healthy:
		return "Healthy", colourGood
	case !slices.ContainsFunc(status.Shards, func(shard *api.ShardStatus) bool { return shard.Leader != "" }):
		return "No quorum", colourBad
	default:
		return "Degraded", colourWarn
	}
}

// nodeColour returns the CSS class of a node's state.
func nodeColour(node *api.NodeStatus) string {
	switch {
	case node.State == api.StateServing:
		return colourGood
	case node.IsUp() && node.State != api.StateUnfit:
		return colourWarn
	default:
		return colourBad
	}
}
