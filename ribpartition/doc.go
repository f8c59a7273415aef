// Package ribpartition is a cluster's routing information base (RIB). It stores
// records durably, finds each record by its ID or by any of its unique keys, and
// keeps every node's global partition table (GPT) and FIB in step with the records.
// In Bricks a [Record] holds one session, and a key is a TEID or a UE's address.
// The GPT maps each key to a slot, a group of records that fail over together.
// A slot's holders are the nodes that have its records in their FIBs.
//
// Keys and record IDs are divided among shards. Each shard is a raft group of three
// replicas. Its leader builds the shard's segment of the GPT and streams it to all
// nodes, and streams each record to the holders of the record's slot. One more raft
// group, the meta group, keeps [ribpb.Meta]: the members, and where slots and shards are.
//
// No key ever belongs to two records. A write is acknowledged only when it is on a
// quorum's disks and installed on every node that may be forwarding.
//
// A node calls, in order:
//
//	[Open]        read the data directory and listen for peers
//	[RIB.Join]    find or bootstrap the cluster, which yields the seed for hashing keys
//	[RIB.Start]   supply the tables to be kept up to date
//	[RIB.Write], [RIB.Get], [RIB.ListShard], ...
//	[RIB.Resign]  hand over leaderships, before a planned stop
//	[RIB.Close]
//
// The package has a few terms of its own:
//
//	home shard   the shard that stores a record, chosen by the record's ID
//	claim        a shard's entry for a key whose record is stored elsewhere, or not yet
//	intent       a write that takes several steps: it moves a record or spans shards
//	feed         a shard leader's stream of numbered updates to one node
//	tally        a record's counters, which can be added to without rewriting the record
//	receipt      the reply to a write, kept briefly so that a repeated request gets it too
//	incarnation  the random ID of a node's data directory, which is its raft server ID
package ribpartition
