// Package sessions holds what the gRPC API and the PFCP server both need in order to store sessions in the RIB, the
// cluster's replicated session store.
//
// Each node has one [Manager]. To store a session, a caller takes these steps:
//
//  1. It admits the session against the setting max_sessions, and chooses its slot (a group of sessions that fail
//     over together). The slot decides which node handles the session. See [Placement].
//  2. It turns the session's rules into a RIB record with [Manager.Encode], and writes the record to the RIB.
//  3. It ends the placement, since the RIB now counts the session.
//
// [Rules] and [Totals] decode a record again, and a [Directory] shows it as the API does. [Manager.SaveUsage] first
// brings a record's counters up to date.
//
// In the background, [Manager.Rebalance] moves sessions off the nodes that leave, and onto the nodes that are new.
package sessions
