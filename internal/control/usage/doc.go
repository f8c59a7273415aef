// Package usage saves the traffic that a node's forwarder counts, and sends the usage reports that SMFs have asked
// for in their URRs (TS 29.244, 5.2.2). Each node runs one [Keeper].
//
//	forwarder's counters ── save ──▶ the session's tally ── review ──▶ its pending reports ── deliver ──▶ SMF
//	                                     (in the RIB)                     (in the RIB)
//
// A session's tally is its usage counters in the RIB, the replicated session store. Each node adds what it has counted
// to the tally, exactly once (save.go). It does so at a checkpoint, which recurs within the setting usage.interval, and
// whenever somebody needs a session's exact usage (schedule.go).
//
// The forwarder keeps an alarm for each PFCP session, which goes off when a threshold, a quota or a period may have
// run out. The Keeper then reviews the session: it makes the reports that are due (report.go). A report is the
// tally minus the tally at the last report. The report is stored in the session before it is sent, and stays there
// until the SMF has answered.
//
// So moving a session to another node loses no usage, a crash loses only what was not yet added, and
// no byte is in two reports.
package usage
