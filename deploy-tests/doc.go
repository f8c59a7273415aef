// Package deploytests holds the tests of what an operator installs.
//
// The tests in install_test.go build and install from a fresh clone, and need no privilege. The tests
// behind the build tag "deploy" build the packages, boot four Debian hosts as containers, and run the Ansible
// playbooks on them over SSH. The hosts are connected by the virtual network that package lab builds in network
// namespaces. These tests need root; `make test-deploy` runs them.
package deploytests
