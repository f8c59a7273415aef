package session

import (
	"slices"

	"google.golang.org/protobuf/proto"
)

// DecodeAssociationTable decodes the cluster's stored PFCP associations. Only nodes write the table, so it is never
// malformed.
func DecodeAssociationTable(stored []byte) *AssociationTable {
	table := &AssociationTable{}
	_ = proto.Unmarshal(stored, table)
	return table
}

// Find returns the first association that matches, or nil.
func (a *AssociationTable) Find(match func(*Association) bool) *Association {
	if i := slices.IndexFunc(a.Associations, match); i >= 0 {
		return a.Associations[i]
	}
	return nil
}

// Numbered returns the association that the cluster gave a number, or nil if that association has ended.
func (a *AssociationTable) Numbered(number uint32) *Association {
	return a.Find(func(other *Association) bool { return other.Number == number })
}

// End removes an association, if it exists. It increments Ended, which tells the PFCP server to delete the association's sessions.
func (a *AssociationTable) End(number uint32) {
	if a.Numbered(number) != nil {
		a.Associations = slices.DeleteFunc(a.Associations, func(other *Association) bool { return other.Number == number })
		a.Ended++
	}
}
