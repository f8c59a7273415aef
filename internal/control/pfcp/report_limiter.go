package pfcp

import "sync"

// maxReportsToSilentSMF is how many Session Report Requests may be in progress to an SMF that left its last one unanswered.
const maxReportsToSilentSMF = 16

// reportLimiter limits the Session Report Requests to SMFs that do not answer them. Further reports to such an SMF fail
// at once, so that they do not hold up the reports to other SMFs. The zero value is ready to use.
type reportLimiter struct {
	mutex sync.Mutex
	// Both maps are by association number.
	inProgress map[uint32]int
	silent     map[uint32]bool // whether the last report that finished got no response
}

// admit reports whether a report may be sent to an association's SMF. If so, the caller must call finish afterwards.
func (l *reportLimiter) admit(association uint32) bool {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	if l.inProgress == nil {
		l.inProgress, l.silent = map[uint32]int{}, map[uint32]bool{}
	}
	if l.silent[association] && l.inProgress[association] >= maxReportsToSilentSMF {
		return false
	}
	l.inProgress[association]++
	return true
}

// finish ends an admitted report, and records whether the SMF answered it.
func (l *reportLimiter) finish(association uint32, answered bool) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	if answered {
		delete(l.silent, association)
	} else {
		l.silent[association] = true
	}
	l.inProgress[association]--
	if l.inProgress[association] == 0 {
		delete(l.inProgress, association)
	}
}
