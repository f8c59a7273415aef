package bench

import (
	"cmp"
	"context"
	"fmt"
	"math/bits"
	"runtime"
	"time"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/internal/dataplane"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/partialfib"
)

// The paper's three ways to spread a FIB over a cluster.
const (
	duplication  = "full duplication"
	partitioning = "hash partitioning"
	scaleBricks  = "ScaleBricks"
)

const (
	clusterNodes = slots
	// A trial of latency has this many times fewer packets.
	lonePackets = 32
)

// The rivals need no code in the data plane. Each is a stand-in for the GPT, which
// picks the node that looks a packet up, and FIB entries there that pass it on.
type architecture struct {
	name string
	// directory is a node's GPT.
	directory func(node int) gpt.Table
	// looksUp says whether a node has entries for another's subscriber.
	looksUp func(node int, s subscriber) bool
}

// fixedRule is a GPT that computes its answer. It takes no updates.
type fixedRule struct {
	gpt.Table
	first, choices int
}

func (r fixedRule) Lookup(hash keyhash.Hash) gpt.Value {
	return gpt.Value(r.first + hash.Part(r.choices))
}
func (r fixedRule) Bytes() int { return 0 }

func (r fixedRule) LookupBatch(hashes []keyhash.Hash, values []gpt.Value) {
	for i, hash := range hashes {
		values[i] = r.Lookup(hash)
	}
}

func architectures(table gpt.Table) []architecture {
	byHash := fixedRule{choices: clusterNodes}
	return []architecture{
		{
			duplication,
			func(node int) gpt.Table { return fixedRule{first: node, choices: 1} },
			func(int, subscriber) bool { return true },
		},
		{
			partitioning,
			func(int) gpt.Table { return byHash },
			func(node int, s subscriber) bool {
				return int(byHash.Lookup(hasher.Sum(session.AddressKey(inet.Addr4(uint32(s)))))) == node
			},
		},
		{scaleBricks, func(int) gpt.Table { return table }, func(int, subscriber) bool { return false }},
	}
}

// build returns a cluster, and the size of one node's FIB and GPT.
func (a architecture) build(ctx context.Context, sessions int) (r *rig, bytes int, err error) {
	var stations []*station
	rules := plainShape()
	for node := range clusterNodes {
		tables, err := dataplane.NewTables(hasher, a.directory(node))
		for index := 0; index < sessions && err == nil; index++ {
			if s := subscriberOf(index); int(s.slot()) == node {
				err = install(tables, s, rules)
			} else if a.looksUp(node, s) {
				err = install(tables, s, rules)
				tables.PassOn(uint64(s), s.slot(), time.Time{})
			}
		}
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return nil, 0, err
		}
		own, err := newStations(node, clusterNodes, 1, tables)
		if err != nil {
			return nil, 0, err
		}
		size := tables.Size()
		stations, bytes = append(stations, own...), bytes+size.FIBBytes+size.GPTBytes
	}
	return newRig(sessions, stations...), bytes / clusterNodes, nil
}

// ArchitectureOptions say what to measure. Step is called for each of the sizes.
type ArchitectureOptions struct {
	Sessions []int
	Rounds   int
	Step     func()
}

// Architectures is the paper's comparison, with downlink traffic as there: its
// figures 8 and 10 on four nodes that take turns on one core, and its figure 11.
func Architectures(ctx context.Context, o ArchitectureOptions) ([]Figure, error) {
	var sheet Sheet
	for _, sessions := range o.Sessions {
		if err := compareArchitectures(ctx, &sheet, sessions, o.Rounds*trialsPerRound); err != nil {
			return nil, err
		}
		o.Step()
	}
	err := estimateCapacity(&sheet)
	return sheet.Figures(), err
}

func compareArchitectures(ctx context.Context, sheet *Sheet, sessions, trials int) error {
	table, err := buildGPT(sessions, plainShape())
	if err != nil {
		return err
	}
	note := func(what, who, unit string, value float64) {
		sheet.Add(Subject{What: what, Who: who, Size: sessions, Unit: unit, Baseline: duplication}, value)
	}
	rivals := architectures(table)
	rigs := make([]*rig, len(rivals))
	for i, a := range rivals {
		var bytes int
		if rigs[i], bytes, err = a.build(ctx, sessions); err != nil {
			return err
		}
		note("tables on a node", a.name, "MB", float64(bytes)/1e6)
	}
	runtime.GC()
	packets := trialSize(sessions)
	for range trials {
		for i, r := range rigs {
			saturated, err := r.measure(port.Core, packets, backlog)
			lone, loneErr := r.measure(port.Core, packets/lonePackets, 1)
			if err = cmp.Or(err, loneErr, ctx.Err()); err != nil {
				return fmt.Errorf("%s: %w", rivals[i].name, err)
			}
			note("throughput of a node", rivals[i].name, "Mpps", saturated.mpps())
			note("latency in the nodes", rivals[i].name, "µs", 1/lone.mpps())
			note("interconnect hops", rivals[i].name, "a packet", float64(saturated.crossings)/float64(saturated.packets))
		}
	}
	return nil
}

// estimateCapacity computes how many sessions, of two keys each, fit in a GiB of
// tables on each node. The sizes of the tables are measured.
func estimateCapacity(sheet *Sheet) error {
	const keys, memory, mostNodes = 1 << 17, 1 << 30, 32
	fib, err := partialfib.New[session.Entry](keys)
	if err != nil {
		return err
	}
	entry := float64(fib.Bytes()) / keys
	gptBytes := map[int]float64{} // a key, by value bits
	for valueBits := 1; 1<<valueBits <= mostNodes; valueBits++ {
		d, t := newDataset(keys, valueBits), newEngineTable(setsep.Engine{}, valueBits)
		if err := t.build(d.keys, d.values); err != nil {
			return err
		}
		gptBytes[valueBits] = float64(t.bytes()) / keys
	}
	for _, nodes := range []int{1, 2, 3, 4, 6, 8, 12, 16, 24, mostNodes} {
		note := func(who string, bytesPerKey float64) {
			subject := Subject{What: "sessions in 1 GiB a node", Who: who, Size: nodes, Unit: "M", Baseline: duplication}
			sheet.Add(subject, memory/(2*bytesPerKey)/1e6)
		}
		share, global := entry/float64(nodes), gptBytes[bits.Len(uint(nodes-1))]
		note(duplication, entry)
		note(partitioning, share)
		note(scaleBricks, share+global)
		note(scaleBricks+" with standbys", min(2*share, entry)+global)
	}
	return nil
}
