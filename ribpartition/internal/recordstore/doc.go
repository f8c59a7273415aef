// Package recordstore holds a raft group's part of the RIB's records in memory outside the Go heap, so that
// millions of records cost the garbage collector almost nothing.
//
// A [Store] finds a record by its ID or by the hash of one of its lookup keys:
//
//	ID or key ─ index ─▶ row ─▶ location in a chunk
//
// A row is a small number that a record keeps for life. A chunk is a huge page of records.
// Chunks are only appended to and their memory is never reused, so [Store.All] can iterate
// without a lock while the store changes. Every other use needs the caller's lock.
//
// A record is a byte slice, of which this package reads only the ID and the key hashes; see
// [ID] and [KeyHashes]. The caller checks a record's lengths before it stores the record.
//
// A pack is a run of items in one byte slice, each after its length. Chunks are packs, and
// records also travel in packs, which take no allocation for each record; see [Packs] and [Unpack].
package recordstore
