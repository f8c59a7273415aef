// Package deploytests holds the tests of what an operator installs.
//
// The tests in install_test.go build and install from a fresh clone, and need no privilege. The tests
// behind the build tag "deploy" build the packages, boot four Debian hosts as containers in a lab's
// network, and run the playbooks on them over SSH. They need root; `make test-deploy` runs them.
package deploytests
