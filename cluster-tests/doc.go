// Package clustertests holds the tests of whole clusters. They are of two kinds.
//
// A test that calls upCluster or upGateway runs every node in the test's own process, so the
// race detector sees the nodes too. It needs no privilege.
//
// A test that calls upLab builds the real programs, and runs them in network namespaces. It needs
// root or a user namespace, which `make test` arranges, and is skipped otherwise. A test that needs
// a program such as tshark is skipped without it; see package testenv.
//
// main_test.go has the helpers for both kinds, and pfcp_helpers_test.go adds an SMF and single packets.
package clustertests
