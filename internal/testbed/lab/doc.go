// Package lab builds a cluster and the network around it on one machine, out of network namespaces:
//
//	ran ──┐          ┌─ access ─┬────┬────┬────┐
//	      ├─ router ─┤          n1   n2   n3   n4 ── interconnect
//	net ──┘    │     └─ core ───┴────┴────┴────┤
//	ctl ───────┴─────── control ───────────────┘
//
// The four shared links are bridges in the namespace "switch". The router spreads
// both directions over the nodes by ECMP. Nothing has a route out.
//
// Each namespace is called a host. The host ran has the base stations, behind the access
// link (N3, S1-U), and net has the servers, behind the core link (N6, SGi). The operator and
// the SMF are on ctl. Each node is a real bricks-node process. All addresses are fixed.
//
// [Up] builds a [Lab], and [Lab.Down] removes it. A lab outlives the process that built it, and
// [Open] finds it again. Building needs the privileges that [Permitted] checks; [Sandbox] gets them
// for an ordinary user. Code that needs only a running cluster takes a [Testbed], which package
// inprocess also implements, with no privilege.
package lab
