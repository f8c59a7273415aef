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
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/partialfib"
)

// These name the three ways to spread a FIB, the table from a key (a UE address or TEID) to its session, over a
// cluster. The ScaleBricks paper (Zhou et al., 2015) compares them.
const (
	// With fullDuplication, every node's FIB has every key. It is the baseline.
	fullDuplication = "full duplication"
	// With hashPartitioning, a key's hash picks the node that looks the key up and passes the packet on.
	hashPartitioning = "hash partitioning"
	// With scaleBricks, a compact table on every node, the GPT (global partition table), sends a packet straight to its
	// handler, the node that has its session.
	scaleBricks = "ScaleBricks"
)

const (
	// clusterNodes is the size of the cluster. Node i is the handler of slot i, the i-th group of sessions.
	clusterNodes = slots
	// A trial of latency has latencyTrialDivisor times fewer packets than a trial of throughput.
	latencyTrialDivisor = 32
)

// ArchitectureOptions describe a run of [Architectures].
type ArchitectureOptions struct {
	Sessions []int // the numbers of sessions to compare at
	Rounds   int
	Step     func() // is called after each number of sessions
}

// Architectures repeats the paper's comparison, with downlink traffic as there. It measures throughput and latency
// (its figures 8 and 10) on four forwarders that take turns on one core, and computes capacity (its figure 11).
func Architectures(ctx context.Context, o ArchitectureOptions) ([]Figure, error) {
	var samples Samples
	for _, sessions := range o.Sessions {
		if err := compareArchitectures(ctx, &samples, sessions, o.Rounds*trialsPerRound); err != nil {
			return nil, err
		}
		o.Step()
	}
	err := estimateCapacity(&samples)
	return samples.Figures(), err
}

// architecture is one way to spread the FIB. The forwarder needs no code for the two that Bricks does not use. They
// replace the GPT by a rule that picks the node that looks a packet up, and give that node FIB entries that pass it on.
type architecture struct {
	name string
	// gptOf returns a node's GPT.
	gptOf func(node int) gpt.Table
	// passesOn reports whether a node's FIB has entries for a UE that another node handles.
	passesOn func(node int, ue testUE) bool
}

// architectures returns the three architectures to compare. realGPT is the table that ScaleBricks uses.
func architectures(realGPT gpt.Table) []architecture {
	byHash := computedGPT{slotCount: clusterNodes}
	return []architecture{
		{
			name:     fullDuplication,
			gptOf:    func(node int) gpt.Table { return computedGPT{firstSlot: node, slotCount: 1} },
			passesOn: func(int, testUE) bool { return true },
		},
		{
			name:  hashPartitioning,
			gptOf: func(int) gpt.Table { return byHash },
			passesOn: func(node int, ue testUE) bool {
				return int(byHash.Lookup(hasher.Sum(session.AddressKey(ue.address())))) == node
			},
		},
		{
			name:     scaleBricks,
			gptOf:    func(int) gpt.Table { return realGPT },
			passesOn: func(int, testUE) bool { return false },
		},
	}
}

// computedGPT is a GPT that stores nothing: a key's hash picks one of slotCount slots, from firstSlot on.
type computedGPT struct {
	gpt.Table            // is nil, and stands for the methods that update a table, which nothing calls here
	firstSlot, slotCount int
}

func (g computedGPT) Bytes() int { return 0 }

func (g computedGPT) Lookup(hash keyhash.Hash) gpt.Value {
	return gpt.Value(g.firstSlot + hash.Part(g.slotCount))
}

func (g computedGPT) LookupBatch(hashes []keyhash.Hash, values []gpt.Value) {
	for i, hash := range hashes {
		values[i] = g.Lookup(hash)
	}
}

// buildCluster returns a cluster with so many API sessions, and the mean size of a node's FIB and GPT together.
func (a architecture) buildCluster(ctx context.Context, sessions int) (cluster *memCluster, bytesPerNode int, err error) {
	var workers []*memWorker
	kind, totalBytes := apiSessionKind(), 0
	for node := range clusterNodes {
		tables, err := a.buildTables(node, sessions, kind)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return nil, 0, err
		}
		nodeWorkers, err := newMemNode(node, clusterNodes, 1 /* workerCount */, tables)
		if err != nil {
			return nil, 0, err
		}
		workers = append(workers, nodeWorkers...)
		size := tables.Size()
		totalBytes += size.FIBBytes + size.GPTBytes
	}
	return newMemCluster(sessions, workers...), totalBytes / clusterNodes, nil
}

// buildTables returns one node's tables: the sessions that it handles, and entries for those that it passes on.
func (a architecture) buildTables(node, sessions int, kind sessionKind) (*tables.Tables, error) {
	tables, err := tables.New(hasher, a.gptOf(node))
	for index := 0; index < sessions && err == nil; index++ {
		switch ue := ueAt(index); {
		case int(ue.slot()) == node:
			err = installSession(tables, ue, kind)
		case a.passesOn(node, ue):
			err = installSession(tables, ue, kind)
			tables.PassOn(uint64(ue), ue.slot(), time.Time{})
		}
	}
	return tables, err
}

// compareArchitectures builds a cluster of each architecture with so many sessions, and has them take turns.
func compareArchitectures(ctx context.Context, samples *Samples, sessions, trials int) error {
	realGPT, err := buildGPT(sessions, apiSessionKind())
	if err != nil {
		return err
	}
	record := func(what, who, unit string, value float64) {
		samples.Add(Subject{What: what, Who: who, Size: sessions, Unit: unit, Baseline: fullDuplication}, value)
	}
	contenders := architectures(realGPT)
	var clusters []*memCluster
	for _, contender := range contenders {
		cluster, bytesPerNode, err := contender.buildCluster(ctx, sessions)
		if err != nil {
			return err
		}
		clusters = append(clusters, cluster)
		record("tables on a node", contender.name, "MB", float64(bytesPerNode)/1e6)
	}
	runtime.GC()
	packets := packetsPerTrial(sessions)
	for range trials {
		for i, cluster := range clusters {
			name := contenders[i].name
			saturated, saturatedErr := cluster.measure(port.Core, packets, fullBurst)
			oneByOne, oneByOneErr := cluster.measure(port.Core, packets/latencyTrialDivisor, 1)
			if err := cmp.Or(saturatedErr, oneByOneErr, ctx.Err()); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			record("throughput of a node", name, "Mpps", saturated.mpps())
			record("latency in the nodes", name, "µs", 1/oneByOne.mpps())
			record("interconnect hops", name, "a packet", float64(saturated.hops)/float64(saturated.packets))
		}
	}
	return nil
}

// estimateCapacity computes how many sessions, of two keys each, a cluster holds with 1 GiB of tables on
// each node. It measures the bytes that a key takes in small tables, and scales them up.
func estimateCapacity(samples *Samples) error {
	const keys, memory, maxNodes = 1 << 17, 1 << 30, 32
	fib, err := partialfib.New[session.Entry](keys)
	if err != nil {
		return err
	}
	fibBytes := float64(fib.Bytes()) / keys // for each key
	gptBytes := map[int]float64{}           // for each key, by the width of the values
	for valueBits := 1; 1<<valueBits <= maxNodes; valueBits++ {
		data, t := newDataset(keys, valueBits), newEngineTable(setsep.Engine{}, valueBits)
		if err := t.build(data.keys, data.values); err != nil {
			return err
		}
		gptBytes[valueBits] = float64(t.bytes()) / keys
	}
	for _, nodes := range []int{1, 2, 3, 4, 6, 8, 12, 16, 24, maxNodes} {
		// bytesPerKey is what each of the cluster's keys costs on one node, on average.
		record := func(who string, bytesPerKey float64) {
			subject := Subject{What: "sessions in 1 GiB a node", Who: who, Size: nodes, Unit: "M", Baseline: fullDuplication}
			samples.Add(subject, memory/(2*bytesPerKey)/1e6)
		}
		fibShare, wholeGPT := fibBytes/float64(nodes), gptBytes[bits.Len(uint(nodes-1))]
		record(fullDuplication, fibBytes)
		record(hashPartitioning, fibShare)
		record(scaleBricks, fibShare+wholeGPT)
		record(scaleBricks+" with standbys", min(2*fibShare, fibBytes)+wholeGPT)
	}
	return nil
}
