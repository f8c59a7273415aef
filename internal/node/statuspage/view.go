package statuspage

import (
	"cmp"
	"fmt"
	"html/template"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/bricks/bricks/api"
)

// view is a snapshot as the page lays it out.
type view struct {
	Snapshot
	At, doneAt time.Time

	Verdict, Tone string
	Serving       int
	Forwarded     flow
	Dropped       flow
	Nodes         []nodeView
	Drops         []dropView
}

// flow is a counter of packets.
type flow struct {
	Total uint64
	Rate  float64
	// Heat compares it with the others of the matrix, from 0 to 5.
	Heat int
}

type nodeView struct {
	*api.NodeStatus
	Tone      string
	Forwarded flow
	// To has a flow for each node. Its own is the packets that did not cross.
	To []*flow
}

type dropView struct {
	Reason string
	Nodes  []string
	flow
}

func (f *flow) add(now, before uint64, seconds float64) {
	if f.Total += now; now >= before && seconds > 0 { // not so after a restart
		f.Rate += float64(now-before) / seconds
	}
}

func (f flow) String() string { return short(f.Rate) + "/s" }

// shade goes by rates, or by totals while nothing moves.
func shade(flows []*flow) {
	var most flow
	for _, f := range flows {
		most.Rate, most.Total = max(most.Rate, f.Rate), max(most.Total, f.Total)
	}
	for _, f := range flows {
		if most.Rate > 0 {
			f.Heat = int(math.Ceil(5 * (f.Rate / most.Rate)))
		} else if most.Total > 0 {
			f.Heat = int(math.Ceil(5 * (float64(f.Total) / float64(most.Total))))
		}
	}
}

func newView(at time.Time, s Snapshot, last *view) *view {
	v := &view{Snapshot: s, At: at, doneAt: time.Now()}
	v.Verdict, v.Tone = judge(s.Status)
	var cells []*flow
	drops := map[string]*dropView{}
	for _, node := range s.Status.GetNodes() {
		n, before, seconds := nodeView{NodeStatus: node, Tone: toneOf(node)}, last.Status.Node(node.Name), at.Sub(last.At).Seconds()
		if len(before.GetPacketsByHops()) == 0 { // it did not answer
			seconds = 0
		}
		n.Forwarded.add(sum(node.PacketsByHops), sum(before.GetPacketsByHops()), seconds)
		v.Forwarded.add(sum(node.PacketsByHops), sum(before.GetPacketsByHops()), seconds)
		for _, to := range s.Status.Nodes {
			cell := &flow{}
			cell.add(packets(node, to.Name), packets(before, to.Name), seconds)
			n.To, cells = append(n.To, cell), append(cells, cell)
		}
		for reason, count := range node.Drops {
			if drops[reason] == nil {
				drops[reason] = &dropView{Reason: reason}
			}
			drops[reason].Nodes = append(drops[reason].Nodes, node.Name)
			drops[reason].add(count, before.GetDrops()[reason], seconds)
			v.Dropped.add(count, before.GetDrops()[reason], seconds)
		}
		if v.Nodes = append(v.Nodes, n); node.State == api.StateServing || node.State == api.StateFilling {
			v.Serving++
		}
	}
	shade(cells)
	for _, reason := range slices.Sorted(maps.Keys(drops)) {
		v.Drops = append(v.Drops, *drops[reason])
	}
	slices.SortStableFunc(v.Drops, func(a, b dropView) int { return cmp.Or(cmp.Compare(b.Rate, a.Rate), cmp.Compare(b.Total, a.Total)) })
	return v
}

func packets(from *api.NodeStatus, to string) uint64 {
	if hops := from.GetPacketsByHops(); len(hops) > 0 && from.Name == to {
		return hops[0]
	}
	return from.GetPacketsTo()[to]
}

func sum(counts []uint64) (total uint64) {
	for _, count := range counts {
		total += count
	}
	return total
}

func judge(s *api.Status) (verdict, tone string) {
	switch {
	case s == nil:
		return "Not joined", "warn"
	case s.Healthy:
		return "Healthy", "good"
	case !slices.ContainsFunc(s.Shards, func(shard *api.ShardStatus) bool { return shard.Leader != "" }):
		return "No quorum", "bad"
	default:
		return "Degraded", "warn"
	}
}

func toneOf(node *api.NodeStatus) string {
	switch {
	case node.State == api.StateServing:
		return "good"
	case node.IsUp() && node.State != api.StateUnfit:
		return "warn"
	default:
		return "bad"
	}
}

// short has three digits at most.
func short(value float64) string {
	units := []string{"", "k", "M", "G", "T", "P", "E"}
	for ; value >= 999.5; value /= 1000 {
		units = units[1:]
	}
	if units[0] == "" || value >= 9.95 {
		return strconv.FormatFloat(value, 'f', 0, 64) + units[0]
	}
	return strconv.FormatFloat(value, 'f', 1, 64) + units[0]
}

var formats = template.FuncMap{
	"short":    func(count uint64) string { return short(float64(count)) },
	"list":     func(names []string) string { return strings.Join(names, ", ") },
	"contains": slices.Contains[[]string],
	"clock":    func(t time.Time) string { return t.UTC().Format("Jan 2 15:04:05 UTC") },
	"exact": func(count uint64) string {
		digits := fmt.Sprint(count)
		for i := len(digits) - 3; i > 0; i -= 3 {
			digits = digits[:i] + "," + digits[i:]
		}
		return digits
	},
	"span": func(d time.Duration) time.Duration {
		if d < time.Second {
			return d.Round(time.Millisecond)
		}
		return d.Round(time.Second)
	},
}
