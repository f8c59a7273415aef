// Package word reads and writes big-endian words in one access each.
//
// Package encoding/binary leaves that to the compiler, which falls back to single
// bytes where two reads overlap or part of a value is constant. In packet headers
// that is the rule.
package word
