// Package sessionstest provides an in-memory RIB (session store), so that the packages that store sessions can be
// tested without a cluster.
//
// The [RIB] keeps the promises of the real one that those packages rely on: keys are unique, a write checks the
// record's version, and a repeated write or addition takes effect once. A test can make its calls fail.
package sessionstest

import (
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// Fault is what happens to one call that changes the RIB.
type Fault int

// After either fault the caller gets ErrUnavailable, and cannot tell which fault happened.
const (
	NoFault     Fault = iota
	RequestLost       // the call has no effect
	AnswerLost        // the call takes effect
)

// RIB stands in for [ribpartition.RIB], whose documentation describes most of the methods.
// The methods are safe for concurrent use. The exported fields may be set only while no call is under way.
type RIB struct {
	// Down makes all reads and changes of records fail.
	Down bool
	// Follower makes the node not lead the cluster.
	Follower bool
	// BeforeWrite, if set, is called at the start of each Write. It lets a test get another write in first.
	BeforeWrite func()
	// Inspect answers a call to the named node's Inspect service by filling in reply. If it is nil, all calls succeed.
	Inspect func(ctx context.Context, node string, request, reply any) error

	mutex       sync.Mutex
	meta        *ribpb.Meta
	records     map[uint64]ribpartition.Record  // by ID
	owners      map[keyhash.Hash]uint64         // the ID of the record that has each key
	outcomes    map[uint64]ribpartition.Outcome // by request number
	sequences   map[[2]uint64]uint64            // the last addition's sequence number, by source and shard
	lastVersion uint64
	faults      []Fault
}

// Cluster describes a cluster with four shards and one node in each of the given regions. The nodes are named n0, n1
// and so on, and have all joined. Node i handles slot i (a group of sessions), and the next node stands
// by to take that slot over.
func Cluster(regions ...string) *ribpb.Meta {
	meta := &ribpb.Meta{Seed: []byte("seed"), Settings: map[string]string{"gtpu_addresses": "198.18.0.1"}}
	for i, region := range regions {
		meta.Members = append(meta.Members, &ribpb.Member{
			Index: uint32(i), Name: fmt.Sprint("n", i), Address: fmt.Sprintf("192.0.2.%d:7401", i+1), Incarnation: "joined",
			Profile: &ribpb.Profile{Region: region, InterconnectAddresses: []string{fmt.Sprint("203.0.113.", i+1)}},
		})
		holders := []failover.Node{failover.Node(i), failover.Node((i + 1) % len(regions))}
		meta.Slots = append(meta.Slots, &ribpb.Slot{Home: uint32(i), Holders: slices.Compact(holders), Open: true})
	}
	for range 4 {
		meta.Shards = append(meta.Shards, &ribpb.Shard{Replicas: uint64(meta.Joined())})
	}
	return meta
}

// NewRIB returns a RIB without records, for the cluster that meta describes.
func NewRIB(meta *ribpb.Meta) *RIB {
	return &RIB{
		meta:      meta,
		records:   map[uint64]ribpartition.Record{},
		owners:    map[keyhash.Hash]uint64{},
		outcomes:  map[uint64]ribpartition.Outcome{},
		sequences: map[[2]uint64]uint64{},
	}
}

// Inject sets what happens to the next calls of Write, WriteOne, Add and ChangeMeta, one fault for each call.
func (r *RIB) Inject(faults ...Fault) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.faults = faults
}

// change runs apply under the lock, subject to the next fault.
func (r *RIB) change(apply func()) error {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	fault := NoFault
	if r.Down {
		fault = RequestLost
	} else if len(r.faults) > 0 {
		fault, r.faults = r.faults[0], r.faults[1:]
	}
	if fault != RequestLost {
		apply()
	}
	if fault != NoFault {
		return ribpartition.ErrUnavailable
	}
	return nil
}

// read runs get under the lock, unless the RIB is down.
func (r *RIB) read(get func()) error {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if r.Down {
		return ribpartition.ErrUnavailable
	}
	get()
	return nil
}

// Records returns all records, by ID.
func (r *RIB) Records() map[uint64]ribpartition.Record {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	return maps.Clone(r.records)
}

// Meta returns the cluster's description. Unlike with the real RIB, a test may edit it in place between calls.
func (r *RIB) Meta() *ribpb.Meta {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	return r.meta
}

// ChangeMeta commits an edit of the description. After AnswerLost it calls edit again, as the real RIB does.
func (r *RIB) ChangeMeta(ctx context.Context, edit func(*ribpb.Meta) error) (*ribpb.Meta, error) {
	next := proto.CloneOf(r.Meta())
	if err := edit(next); err != nil {
		return nil, err
	}
	next.Version++
	err := r.change(func() { r.meta = next })
	if err != nil && r.Meta() == next {
		return r.ChangeMeta(ctx, edit)
	}
	return next, err
}

// Write carries out the writes in order.
func (r *RIB) Write(_ context.Context, writes []ribpartition.Write) []ribpartition.Result {
	if r.BeforeWrite != nil {
		r.BeforeWrite()
	}
	results := make([]ribpartition.Result, len(writes))
	err := r.change(func() {
		for i, write := range writes {
			if _, repeated := r.outcomes[write.Request]; !repeated {
				r.outcomes[write.Request] = r.apply(write)
			}
			results[i].Outcome = r.outcomes[write.Request]
		}
	})
	if err != nil {
		return slices.Repeat([]ribpartition.Result{{Err: err}}, len(writes))
	}
	return results
}

// WriteOne carries out one write.
func (r *RIB) WriteOne(ctx context.Context, write ribpartition.Write) (ribpartition.Outcome, error) {
	result := r.Write(ctx, []ribpartition.Write{write})[0]
	return result.Outcome, result.Err
}

// Put stores a record at once, in place of any with its ID. It is for a test's own writes, and ignores faults.
func (r *RIB) Put(record ribpartition.Record) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.replace(record.ID(), record)
}

// apply checks one write, and carries it out if it may.
func (r *RIB) apply(write ribpartition.Write) ribpartition.Outcome {
	before, isDelete := r.records[write.ID], write.Record == nil
	switch {
	case before == nil && (isDelete || write.IfVersion != 0):
		return ribpartition.Outcome{Code: ribpartition.NotFound}
	case before != nil && before.Version() != write.IfVersion && (!isDelete || write.IfVersion != 0):
		return ribpartition.Outcome{Code: ribpartition.Changed}
	}
	for position, key := range write.Record.Keys() {
		if owner, taken := r.owners[key]; taken && owner != write.ID {
			return ribpartition.Outcome{Code: ribpartition.KeyTaken, Key: uint8(position), Owner: owner}
		}
	}
	r.replace(write.ID, write.Record)
	if isDelete {
		return ribpartition.Outcome{}
	}
	return ribpartition.Outcome{Slot: write.Record.Slot()}
}

// replace stores a record under a new version, with the old record's tally (its usage counters). A nil record deletes.
func (r *RIB) replace(id uint64, record ribpartition.Record) {
	var tally ribpartition.Tally
	if before := r.records[id]; before != nil {
		tally = before.Tally()
		for _, key := range before.Keys() {
			delete(r.owners, key)
		}
		delete(r.records, id)
	}
	if record != nil {
		r.lastVersion++
		r.records[id] = stamped(record, r.lastVersion, tally)
		for _, key := range record.Keys() {
			r.owners[key] = id
		}
	}
}

// stamped returns a copy of a record with a version and a tally. It follows the layout given at [ribpartition.Record].
func stamped(record ribpartition.Record, version uint64, tally ribpartition.Tally) ribpartition.Record {
	const versionOffset, tallySizeOffset = 8, 20
	headerAndKeys := record[:len(record)-len(record.Body())-len(record.Tally())]
	record = slices.Concat(headerAndKeys, ribpartition.Record(tally), record.Body())
	binary.BigEndian.PutUint64(record[versionOffset:], version)
	binary.BigEndian.PutUint16(record[tallySizeOffset:], uint16(len(tally)))
	return record
}

// Add adds to the tallies of records, unless the shard has had this or a later sequence number from the source.
// It panics if the addition is too large, or spans shards.
func (r *RIB) Add(_ context.Context, addition ribpartition.Addition) (tallies [][]byte, err error) {
	shards := len(r.Meta().Shards)
	shard := ribpartition.ShardOf(addition.IDs[0], shards)
	elsewhere := func(id uint64) bool { return ribpartition.ShardOf(id, shards) != shard }
	if len(addition.IDs) > ribpartition.MaxAdditions || slices.ContainsFunc(addition.IDs, elsewhere) {
		panic("an addition is too large, or spans shards")
	}
	tallies = make([][]byte, len(addition.IDs))
	err = r.change(func() {
		source := [2]uint64{addition.Source, uint64(shard)}
		isNew := addition.Sequence > r.sequences[source]
		r.sequences[source] = max(r.sequences[source], addition.Sequence)
		for i, id := range addition.IDs {
			record := r.records[id]
			if record == nil {
				continue
			}
			if isNew {
				r.records[id] = stamped(record, record.Version(), record.Tally().Plus(addition.Amounts[i], nil))
			}
			tallies[i] = r.records[id].Tally()
		}
	})
	return tallies, err
}

// Get returns the record of each ID, or nil.
func (r *RIB) Get(_ context.Context, ids ...uint64) (records []ribpartition.Record, err error) {
	records = make([]ribpartition.Record, len(ids))
	err = r.read(func() {
		for i, id := range ids {
			records[i] = r.records[id]
		}
	})
	return records, err
}

// Recall returns the record with an ID. This RIB keeps no receipts (stored PFCP responses).
func (r *RIB) Recall(_ context.Context, id uint64, _ *ribpb.Receipt) (result ribpartition.RecallResult, err error) {
	err = r.read(func() { result.Record = r.records[id] })
	return result, err
}

// Find returns the record that has a key, or nil.
func (r *RIB) Find(_ context.Context, key keyhash.Hash) (record ribpartition.Record, err error) {
	err = r.read(func() { record = r.records[r.owners[key]] })
	return record, err
}

// Taken says of each key whether a record has it.
func (r *RIB) Taken(_ context.Context, keys []keyhash.Hash) (taken map[keyhash.Hash]bool, err error) {
	taken = map[keyhash.Hash]bool{}
	err = r.read(func() {
		for _, key := range keys {
			_, taken[key] = r.owners[key]
		}
	})
	return taken, err
}

// ListShard returns a shard's records, sorted by ID so that tests are repeatable.
func (r *RIB) ListShard(_ context.Context, shard int) (records []ribpartition.Record, err error) {
	err = r.read(func() {
		for _, id := range slices.Sorted(maps.Keys(r.records)) {
			if ribpartition.ShardOf(id, len(r.meta.Shards)) == shard {
				records = append(records, r.records[id])
			}
		}
	})
	return records, err
}

// RecordsIn counts a shard's records.
func (r *RIB) RecordsIn(shard int) int {
	records, _ := r.ListShard(context.Background(), shard)
	return len(records)
}

// RecordsBySlot counts the records in each slot.
func (r *RIB) RecordsBySlot() (counts [failover.MaxSlots]int) {
	for _, record := range r.Records() {
		counts[record.Slot()]++
	}
	return counts
}

// LeadsCluster is true unless Follower is set.
func (r *RIB) LeadsCluster() bool { return !r.Follower }

// Condition says that the node has caught up.
func (r *RIB) Condition() failover.Condition { return failover.Condition{CaughtUp: true} }

// Connection returns a connection whose calls go to the Inspect field. It cannot open streams.
func (r *RIB) Connection(member *ribpb.Member) grpc.ClientConnInterface {
	return connection{rib: r, node: member.Name}
}

// connection is a gRPC connection to one node, without a network.
type connection struct {
	grpc.ClientConnInterface
	rib  *RIB
	node string
}

// Invoke passes a unary call to the RIB's Inspect field.
func (c connection) Invoke(ctx context.Context, _ string, request, reply any, _ ...grpc.CallOption) error {
	if c.rib.Inspect == nil {
		return nil
	}
	return c.rib.Inspect(ctx, c.node, request, reply)
}
