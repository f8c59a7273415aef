package pfcp

import "sync"

// maxProbes reports are under way at once to an SMF that left the last one
// unanswered. The rest fail at once, and leave their room to other SMFs.
const maxProbes = 16

// silence knows which SMFs do not answer reports.
type silence struct {
	mutex    sync.Mutex
	underWay map[uint32]int // by association
	silent   map[uint32]bool
}

func (s *silence) admit(association uint32) bool {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.underWay == nil {
		s.underWay, s.silent = map[uint32]int{}, map[uint32]bool{}
	}
	if s.silent[association] && s.underWay[association] >= maxProbes {
		return false
	}
	s.underWay[association]++
	return true
}

func (s *silence) note(association uint32, answered bool) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.silent[association] = true; answered {
		delete(s.silent, association)
	}
	if s.underWay[association]--; s.underWay[association] == 0 {
		delete(s.underWay, association)
	}
}
