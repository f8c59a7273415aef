// Package deploytests holds the tests of what an operator installs. Those behind
// the build tag "deploy" boot four Debian hosts in a lab's network, and run the
// playbooks on them over SSH. They need root; `make test-deploy` runs them.
package deploytests
