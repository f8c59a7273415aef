// Package clustertests holds the tests of whole clusters. Those in the namespace
// lab run the real binaries and need root, or a user namespace; `make test`
// arranges that. The others run every node in this process, under the race detector.
package clustertests
