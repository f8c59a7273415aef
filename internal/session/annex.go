package session

import (
	"slices"

	"google.golang.org/protobuf/proto"
)

// AnnexOf reads a stored annex. Only nodes write it, so it is never malformed.
func AnnexOf(stored []byte) *Annex {
	annex := &Annex{}
	_ = proto.Unmarshal(stored, annex)
	return annex
}

// Find returns the first association that matches, or nil.
func (a *Annex) Find(match func(*Association) bool) *Association {
	if i := slices.IndexFunc(a.Associations, match); i >= 0 {
		return a.Associations[i]
	}
	return nil
}

// Numbered returns the association with a number, or nil if it has ended.
func (a *Annex) Numbered(number uint32) *Association {
	return a.Find(func(other *Association) bool { return other.Number == number })
}

// End removes an association, whose sessions are then to be swept away.
func (a *Annex) End(number uint32) {
	if a.Numbered(number) != nil {
		a.Associations = slices.DeleteFunc(a.Associations, func(other *Association) bool { return other.Number == number })
		a.Ended++
	}
}
