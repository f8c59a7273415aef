// Package logstore keeps one raft group's log, term, vote and snapshots on disk.
//
// [Open] returns a [Store], which the caller gives to hashicorp/raft as its log store and
// stable store, and [Store.Snapshots] as its snapshot store. [Store.Replay] reads a store
// without raft, and [Remove] deletes a closed store. The files of a store in DIR are:
//
//	DIR/raft.db     the log, the term and the vote, in bbolt; every entry has a checksum
//	DIR/snapshots/  the latest snapshot, with a checksum
//	DIR.held        an empty marker file: if it exists and raft.db does not, the log was lost
//
// A replica that has lost part of its log must not go on voting, since it could help to elect a leader that lacks a
// committed entry. So Open checks everything, and fails with [ErrDamaged]. After Open, the store reports a disk failure
// to the caller's callback before raft sees the error. That callback must disconnect raft from its peers.
package logstore
