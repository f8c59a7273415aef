// Package layout holds the tests of the code's structure: which package may import which,
// and what may pass between the forwarder and the control plane. It has no other code.
package layout
