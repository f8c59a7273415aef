package main

// These constants must equal those of the same names in package setsep, which explains them.
const (
	choicesSize, groupsPerBlock, functionSize = 64, 64, 3 // the sizes are in bytes
	maxGroupSize, overflowIndex               = 32, 0xffff
)
