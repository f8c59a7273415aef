// Package logstore keeps one raft group's log, term, vote and snapshots on disk.
//
// [Open] returns a [Store], which the caller gives to hashicorp/raft as its log store and
// stable store, and [Store.Snapshots] as its snapshot store. [Store.Replay] reads a store
// without raft, and [Remove] deletes a closed store. The files of a store in DIR are:
//
//	DIR/raft.db     the log, the term and the vote, in bbolt; every entry has a checksum
//	DIR/snapshots/  the latest snapshot, with a checksum
//	DIR.held        empty; it shows that the log must be there
//
// A replica that has lost part of its log must not go on voting, since it could undo a
// commit. So Open checks everything and fails with [ErrDamaged], and a later disk failure
// goes to the caller's callback first, which must cut raft off from its peers.
package logstore
