package pfcp

import (
	"fmt"

	"github.com/wmnsk/go-pfcp/ie"
)

// causeAddressesOccupied is the cause "All dynamic addresses are occupied", for which go-pfcp has no name.
const causeAddressesOccupied = 79

// rejection is the error with which a request is rejected. The cause and the detail go to the SMF, and
// the reason goes to the log.
type rejection struct {
	cause  uint8  // the value of the Cause IE (TS 29.244, 8.2.1)
	detail *ie.IE // an Offending IE, a Failed Rule ID, or nil
	reason string
}

func (r *rejection) Error() string { return r.reason }

// reject returns a rejection that blames no IE and no rule.
func reject(cause uint8, format string, args ...any) *rejection {
	return &rejection{cause: cause, reason: fmt.Sprintf(format, args...)}
}

// rejectIE returns a rejection with an Offending IE (TS 29.244, 8.2.22). problem completes a sentence, as "is missing" does.
func rejectIE(cause uint8, ieType uint16, problem string) *rejection {
	return &rejection{cause: cause, detail: ie.NewOffendingIE(ieType), reason: fmt.Sprintf("IE %d %s", ieType, problem)}
}

// ruleID identifies one PDR, FAR, QER or URR of a session.
type ruleID struct {
	ruleType uint8 // one of go-pfcp's RuleIDType constants
	id       uint32
}

// ruleTypeNames holds the name of each type of rule, for the log.
var ruleTypeNames = [...]string{ie.RuleIDTypePDR: "PDR", ie.RuleIDTypeFAR: "FAR", ie.RuleIDTypeQER: "QER", ie.RuleIDTypeURR: "URR"}

// reject returns a rejection with the cause "Rule creation/modification Failure" and a Failed Rule ID (TS 29.244, 8.2.80).
func (r ruleID) reject(format string, args ...any) *rejection {
	return &rejection{
		cause:  ie.CauseRuleCreationModificationFailure,
		detail: ie.NewFailedRuleID(r.ruleType, r.id),
		reason: fmt.Sprintf("%s %d: %s", ruleTypeNames[r.ruleType], r.id, fmt.Sprintf(format, args...)),
	}
}
