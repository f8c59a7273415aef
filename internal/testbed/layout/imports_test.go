package layout

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
)

const (
	module = "github.com/bricks/bricks/"
	root   = "../../.."

	grpc = "google.golang.org/grpc"
	raft = "github.com/hashicorp/raft"
)

// A rule forbids the packages in some trees to import those in others. A name stands for a package
// and all below it. Tests and the test bed may import anything.
type rule struct {
	from, never []string
	// except lists packages that may be imported all the same. A trailing /... takes in those below.
	except []string
	// direct allows reaching the packages through others.
	direct bool
	why    string
}

var (
	libraries = []string{"api", "failover", "gpt", "gtpu", "interconnect", "keyhash", "partialfib", "ribpartition"}
	product   = slices.Concat(libraries, []string{"internal", "cmd/node", "cmd/bricks-node", "cmd/bricksctl"})
)

var rules = []rule{
	{
		from: product, never: []string{"internal/testbed"},
		why: "the test bed is no part of the product",
	},
	{
		from: []string{
			"internal/dataplane",
		},
		never: []string{grpc, raft, "api", "ribpartition", "internal/control", "internal/node", "internal/cli"},
		why:   "the forwarder knows the control plane only by the messages of package link",
	},
	{
		from: []string{"internal/control", "internal/cli"}, never: []string{"internal/dataplane"},
		except: []string{"internal/dataplane/link", "internal/dataplane/port"},
		why:    "the control plane knows the forwarder only by the messages of package link",
	},
	{
		from: []string{"internal/session"}, never: []string{grpc, raft, "api", "ribpartition", "internal/dataplane", "internal/control"},
		why: "the session model serves both the forwarder and the control plane",
	},
	{
		from: []string{"internal/control"}, never: []string{"internal/node", "internal/cli"},
		why: "package node wires the control plane, and the commands use it from outside",
	},
	{
		from: []string{"internal/control/pfcp", "internal/control/usage"}, never: []string{"internal/control/grpcapi"},
		why: "what PFCP and the API share belongs in control/sessions",
	},
	{
		from: []string{"internal/control/pfcp"}, never: []string{"internal/control/usage"},
		why: "usage hands its reports to PFCP, not the other way round",
	},
	{
		from: slices.Concat(libraries, []string{"internal/base", "internal/inet", "internal/pki"}), never: []string{"internal"},
		except: []string{"internal/base/..."},
		why:    "libraries build on internal/base alone",
	},
	{
		from: []string{"internal", "cmd"}, never: []string{raft}, direct: true,
		why: "only ribpartition speaks to raft",
	},
}

func within(path string, trees ...string) bool {
	return slices.ContainsFunc(trees, func(tree string) bool { return path == tree || strings.HasPrefix(path, tree+"/") })
}

func (r rule) excepts(path string) bool {
	return slices.ContainsFunc(r.except, func(name string) bool {
		tree, andBelow := strings.CutSuffix(name, "/...")
		return path == tree || andBelow && within(path, tree)
	})
}

// imports maps each package of the module to what its source files import, under any build tag.
var imports = sync.OnceValues(func() (map[string][]string, error) {
	graph := map[string][]string{}
	return graph, fs.WalkDir(os.DirFS(root), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != "." && (strings.HasPrefix(entry.Name(), ".") || path == "tools" || entry.Name() == "testdata"):
			return fs.SkipDir
		case !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go"):
			return nil
		}
		file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(root, path), nil, parser.ImportsOnly)
		if err != nil {
			return err
		}
		dir := filepath.Dir(path)
		if graph[dir] == nil {
			graph[dir] = []string{} // listed even if it imports nothing
		}
		for _, spec := range file.Imports {
			imported, _ := strconv.Unquote(spec.Path.Value) // the parser has checked it
			graph[dir] = append(graph[dir], strings.TrimPrefix(imported, module))
		}
		return nil
	})
})

// violation returns a chain of imports from a package to one that the rule forbids, or nil.
func (r rule) violation(graph map[string][]string, from string) []string {
	seen := map[string]bool{}
	for chains := [][]string{{from}}; len(chains) > 0; chains = chains[1:] {
		chain := chains[0]
		for _, next := range graph[chain[len(chain)-1]] {
			longer := append(slices.Clone(chain), next)
			if within(next, r.never...) && !r.excepts(next) {
				return longer
			}
			if !r.direct && !seen[next] {
				seen[next] = true
				chains = append(chains, longer)
			}
		}
	}
	return nil
}

func TestImportRules(t *testing.T) {
	graph, err := imports()
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range rules {
		for _, tree := range r.from {
			covered := 0
			for name := range graph {
				if !within(name, tree) || within(name, "internal/testbed") {
					continue
				}
				covered++
				if chain := r.violation(graph, name); chain != nil {
					t.Errorf("%s, but %s", strings.Join(chain, " imports "), r.why)
				}
			}
			if covered == 0 {
				t.Errorf("a rule names %s, where there is no package", tree)
			}
		}
	}
}

func TestInternalHasFewFolders(t *testing.T) {
	const limit = 12
	entries, err := os.ReadDir(filepath.Join(root, "internal"))
	if err != nil || len(entries) > limit {
		t.Errorf("internal has %d entries, and may have %d (%v); CONTRIBUTING.md says where things go", len(entries), limit, err)
	}
}
