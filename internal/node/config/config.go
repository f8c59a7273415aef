// Package config reads and checks a node's YAML configuration file. docs/configuration.md describes each field.
//
// [Load] decodes a file into a [Node], and calls [Node.Complete] to fill in the defaults and check every field.
// A Node that a program builds must be completed too, before it is used. Errors list all the mistakes at once,
// each with its field and how to correct it.
//
// The decoder forgives what editing and pasting do to a file, such as a key in another case or no-break spaces,
// but refuses anything ambiguous. The section `cluster` is kept as text, for package settings to parse.
package config

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/bricks/bricks/internal/base/textfile"
)

// maxFileSize is the most bytes that Load reads.
const maxFileSize = 1 << 20

// Drivers lists the packet drivers that a node can use.
var Drivers = []string{"afpacket", "afxdp", "dpdk"}

// Node is the content of a node's configuration file.
type Node struct {
	Version  int    `yaml:"version"` // of the file's format
	Name     string `yaml:"name"`
	Region   string `yaml:"region,omitempty"` // a label by which sessions and their standby nodes are placed
	DataDir  string `yaml:"data_dir"`
	LogLevel string `yaml:"log_level,omitempty"`
	Listen   Listen `yaml:"listen"`
	TLS      TLS    `yaml:"tls,omitempty"`

	Driver  string   `yaml:"driver"`                   // one of Drivers
	EAL     []string `yaml:"dpdk_arguments,omitempty"` // the arguments of DPDK's Environment Abstraction Layer
	Workers int      `yaml:"workers"`                  // the number of forwarding threads
	CPUs    []int    `yaml:"cpus,omitempty"`           // the CPU that each worker is pinned to, if any
	Links   Links    `yaml:"links"`

	// Members lists the cluster's nodes, including this one.
	Members []Member `yaml:"members"`
	// Cluster holds the settings that all nodes share, by dotted names such as "pfcp.address".
	// These values apply when the cluster is formed. Afterwards, the settings that the cluster has stored override them.
	Cluster map[string]string `yaml:"cluster"`
}

// Listen holds the IP addresses and ports of a node's gRPC API, its Prometheus metrics and its status page.
type Listen struct {
	API     string `yaml:"api"`
	Metrics string `yaml:"metrics"`
	Status  string `yaml:"status"`
}

// Member names a node of the cluster, and the IP address and port on which it listens for its peers.
type Member struct {
	Name    string `yaml:"name"`
	Address string `yaml:"address"`
}

// Load reads and checks a configuration file. An error about its content has one line
// for each mistake, and each line begins with the path.
func Load(path string) (*Node, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := textfile.Read(file, maxFileSize)
	config := &Node{}
	if err == nil {
		err = decodeYAML(text, config)
	}
	if err == nil {
		err = config.Complete()
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %s", path, strings.ReplaceAll(err.Error(), "\n", "\n"+path+": "))
	}
	return config, nil
}

// PeerAddress returns the address on which this node listens for the others, or "" if Members does not list the node.
func (n *Node) PeerAddress() string {
	if i := slices.IndexFunc(n.Members, func(m Member) bool { return m.Name == n.Name }); i >= 0 {
		return n.Members[i].Address
	}
	return ""
}
