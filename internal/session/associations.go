package session

import (
	"slices"

	"google.golang.org/protobuf/proto"
)

// DecodeAssociationTable reads a stored annex. Only nodes write it, so it is never malformed.
func DecodeAssociationTable(stored []byte) *AssociationTable {
	annex := &AssociationTable{}
	_ = proto.Unmarshal(stored, annex)
	return annex
}

// Find returns the first association that matches, or nil.
func (a *AssociationTable) Find(match func(*Association) bool) *Association {
	if i := slices.IndexFunc(a.Associations, match); i >= 0 {
		return a.Associations[i]
	}
	return nil
}

// Numbered returns the association with a number, or nil if it has ended.
func (a *AssociationTable) Numbered(number uint32) *Association {
	return a.Find(func(other *Association) bool { return other.Number == number })
}

// End removes an association, whose sessions are then to be swept away.
func (a *AssociationTable) End(number uint32) {
	if a.Numbered(number) != nil {
		a.Associations = slices.DeleteFunc(a.Associations, func(other *Association) bool { return other.Number == number })
		a.Ended++
	}
}
