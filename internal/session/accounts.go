package session

import (
	"math/bits"
	"slices"
)

// A session's traffic is counted in accounts. An account is a set of packet and byte counters that only grow, summed
// over all nodes. A usage report is the difference between an account now and at the last report, so no byte
// can be in two reports, whichever nodes counted it.

// Accounts are numbered. The first two cover the whole session, and each URR has one of the others.
const (
	PassedAccount   = 0 // all of the UE's traffic that was within its bit rates
	PolicedAccount  = 1 // the traffic that was dropped for exceeding a bit rate
	firstURRAccount = 2

	// Accounts is how many accounts a session may have. A set of accounts is a uint32 bitmap.
	Accounts = 32
	// MaxURRs is how many URRs a session may have.
	MaxURRs = Accounts - firstURRAccount
)

// These are the indexes of the counters within an account.
const (
	DownPackets = iota
	DownBytes
	UpPackets
	UpBytes
	CountersPerAccount
)

// Totals holds all of a session's counters, account by account.
type Totals [Accounts * CountersPerAccount]uint64

// Account returns the counters of one account. The slice points into t.
func (t *Totals) Account(account uint32) []uint64 {
	return t[account%Accounts*CountersPerAccount:][:CountersPerAccount]
}

// Activity returns all bytes that the session has passed or policed. It grows at least as fast as the bytes
// of any account, so a node can watch this one number in place of every URR's thresholds.
func (t *Totals) Activity() uint64 {
	passed, policed := t.Account(PassedAccount), t.Account(PolicedAccount)
	return passed[DownBytes] + passed[UpBytes] + policed[DownBytes] + policed[UpBytes]
}

// EachAccount iterates over the account numbers in a bitmap of accounts, lowest first.
func EachAccount(accounts uint32) func(func(int) bool) {
	return func(yield func(int) bool) {
		for rest := accounts; rest != 0; rest &= rest - 1 {
			if !yield(bits.TrailingZeros32(rest)) {
				return
			}
		}
	}
}

// snapshotCounters copies an account's counters for storing in a URR, as the start of a measurement. To save space, it
// returns nil if all are 0.
func snapshotCounters(counters []uint64) []uint64 {
	if slices.Max(counters) == 0 {
		return nil
	}
	return slices.Clone(counters)
}

// snapshotCounter reads one counter from a result of snapshotCounters.
func snapshotCounter(snapshot []uint64, index int) uint64 {
	if index < len(snapshot) {
		return snapshot[index]
	}
	return 0
}
