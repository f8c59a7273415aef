package api

// Open is the former name of AcceptingBackends.
//
// Deprecated: Use AcceptingBackends.
func (x *Service) Open() (count int) { return x.AcceptingBackends() }
