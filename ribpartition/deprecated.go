package ribpartition

// Wreck is the former name of [SalvageResult].
//
// Deprecated: Use SalvageResult.
type Wreck = SalvageResult

// Recollection is the former name of [RecallResult].
//
// Deprecated: Use RecallResult.
type Recollection = RecallResult
