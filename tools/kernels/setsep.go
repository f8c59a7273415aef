package main

// SetSep's kernels share these with package setsep.
const (
	choicesSize, groupsPerBlock, functionSize = 64, 64, 3
	maxGroupSize, overflowIndex               = 32, 0xffff
)
