// Package tables holds a node's forwarding state for sessions: the tables in which the workers (the forwarding threads)
// look packets up and count them.
// It does no I/O, and handles no packet itself.
//
// A worker goes from a packet's key (a TEID or a UE's address) through these tables:
//
//	key ─▶ GPT ─▶ slot, and so the node that handles the session
//	key ─▶ FIB ─▶ session.Entry ─ Entry.Meter ─┬▶ Meter      policer and counters, one for each direction
//	                                           └▶ Program    the PDRs of a PFCP session, and their
//	                                                 └▶ Buffer   packets that wait for an idle UE
//
// The GPT (global partition table) covers all of the cluster's sessions. It maps a key to a slot, a group of sessions
// that fail over together. The other tables have only the slots that this node handles or is the standby for. Each such
// session has an index, which is the Meter field of its FIB entries. The index selects the session's element in several
// arrays, and stays the same while the FIB moves entries around and the SMF changes the rules.
//
// [Tables] has two kinds of user:
//
//   - Workers use its exported fields and the methods in tables.go, which take no lock. They write only to meters,
//     to a program's policers and counters, and to buffers. Of these, only buffers have locks.
//   - The control plane calls the other methods, which share one mutex. Most carry out the message of package link
//     that has the same name: install.go changes sessions, audit.go checks them, and usage.go reads their usage counters.
//
// Workers never wait for that mutex. The FIB and the GPT may be read while they change, a program is replaced whole by
// an atomic store, and counters only grow, so the control plane collects the difference from what it last read.
package tables
