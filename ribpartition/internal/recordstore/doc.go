// Package recordstore holds one raft group's records (the stored sessions) in memory outside the Go heap, so that
// millions of records cost the garbage collector almost nothing.
//
// A [Store] finds a record by its ID or by the hash of one of its lookup keys:
//
//	ID or key ─ index ─▶ row ─▶ location in a chunk
//
// A row is a small number that a record keeps for life. A chunk is a huge page of records.
// Chunks are only appended to, so [Store.All] can iterate without a lock while the store changes. Every other use needs
// the caller's lock.
//
// When replaced and deleted records take up over a third of a chunk, the store copies the live records to the newest
// chunk, and drops the old chunk. That memory is released once the garbage collector finds that no iterator refers to it.
//
// A record is a byte slice, of which this package reads only the ID and the key hashes; see
// [ID] and [KeyHashes]. The caller checks a record's lengths before it stores the record.
//
// A pack is a sequence of length-prefixed items in one byte slice. Chunks are packs. Records are also sent to other
// nodes and written to snapshots in packs, which saves an allocation for each record; see [Packs] and [Unpack].
package recordstore
