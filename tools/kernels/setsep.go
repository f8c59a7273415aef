package main

// These constants give the layout of SetSep, the default global partition table: a block has the buckets' choices of
// group, and then each group's hash functions. They must equal the constants of the same names in package setsep.
const (
	choicesSize, groupsPerBlock, functionSize = 64, 64, 3 // the sizes are in bytes
	maxGroupSize, overflowIndex               = 32, 0xffff
)
