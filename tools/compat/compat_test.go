package main

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// writeTree writes files, given by path, into a new directory.
func writeTree(t *testing.T, files map[string]string) (dir string) {
	t.Helper()
	dir = t.TempDir()
	for name, content := range files {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

// expectProblem requires a problem that contains want, or no problem at all if want is empty.
func expectProblem(t *testing.T, problems []string, want string) {
	t.Helper()
	got := strings.Join(problems, "\n")
	if !strings.Contains(got, want) || want == "" && got != "" {
		t.Errorf("got the problems %q, want %q", problems, want)
	}
}

func compileProto(t *testing.T, source string) []protoreflect.FileDescriptor {
	t.Helper()
	files, err := compileProtos(writeTree(t, map[string]string{"a.proto": source}))
	if err != nil {
		t.Fatal(err)
	}
	return files
}

const releasedProto = `syntax = "proto3"; package PACKAGE;
service Store { rpc Get(Request) returns (stream Record) { option idempotency_level = NO_SIDE_EFFECTS; } }
message Request { oneof by { string id = 1; string address = 2; } bool all = 3; }
message Record { uint64 sent = 1; uint64 lost = 2; repeated Rule rules = 3; map<string, uint32> tags = 4; reserved 9; }
message Rule { optional uint32 limit = 1; Action action = 2; Rule next = 3; }
enum Action { PASS = 0; DROP = 1; HOLD = 2; reserved 7; }
message Root { bytes data = 1; }`

func TestProtoChanges(t *testing.T) {
	for _, c := range []struct {
		name string
		// edits are pairs of old and new text.
		edits []string
		// internal is the problem in an internal package, and public is the problem in the API, if that differs.
		internal, public string
	}{
		{name: "nothing"},
		{name: "field added", edits: []string{"bool all = 3;", "bool all = 3; bool some = 4;"}},
		{name: "oneof extended", edits: []string{"address = 2;", "address = 2; string imsi = 4;"}},
		{name: "value added", edits: []string{"HOLD = 2;", "HOLD = 2; COPY = 3;"}},
		{name: "field renamed", edits: []string{"sent", "offered"}, public: "name changed from sent to offered"},
		{name: "JSON name", edits: []string{"sent = 1", `sent = 1 [json_name = "s"]`}, public: "JSON name changed"},
		{name: "used message renamed", edits: []string{"Rule", "PDR"}, public: "Rule: its name changed"},
		{name: "enum renamed", edits: []string{"Action", "Verb"}, public: "Action: its name changed"},
		{name: "value renamed", edits: []string{"HOLD", "BUFFER"}, public: "value 2 was removed from the public API"},
		{name: "field reserved", edits: []string{"uint64 lost = 2", "reserved 2"}, public: "field 2 was removed from the public API"},
		{name: "field removed", edits: []string{"uint64 lost = 2;", ""}, internal: "field 2 was removed"},
		{name: "field renumbered", edits: []string{"lost = 2", "lost = 5"}, internal: "number changed from 2 to 5"},
		{name: "fields swapped", edits: []string{"sent", "lost", "lost", "sent"}, internal: "number changed from 1 to 2"},
		{name: "reserved field reused", edits: []string{"reserved 9", "bool x = 9"}, internal: "reserved number 9"},
		{name: "type", edits: []string{"uint64 sent", "uint32 sent"}, internal: "type changed from uint64 to uint32"},
		{name: "type in a renamed message", edits: []string{"Rule", "PDR", "uint32 limit", "bytes limit"}, internal: "limit: its type"},
		{name: "map's value", edits: []string{"string, uint32", "string, string"}, internal: "type changed from uint32 to string"},
		{name: "another message", edits: []string{"repeated Rule", "repeated Root"}, internal: "Rule.limit"},
		{name: "cardinality", edits: []string{"repeated Rule", "Rule"}, internal: "from repeated to optional"},
		{name: "presence", edits: []string{"optional ", ""}, internal: "from optional to singular"},
		{name: "oneof joined", edits: []string{"} bool all = 3;", "bool all = 3; }"}, internal: "from [2] to [2 3]"},
		{name: "value removed", edits: []string{"DROP = 1;", ""}, internal: "value 1 was removed"},
		{name: "values swapped", edits: []string{"DROP", "HOLD", "HOLD", "DROP"}, internal: "number changed from 1 to 2"},
		{name: "reserved value reused", edits: []string{"reserved 7", "COPY = 7"}, internal: "reserved number 7"},
		{name: "root renamed", edits: []string{"Root", "Top"}, internal: "Root: it was removed"},
		{name: "method renamed", edits: []string{"Get", "Read"}, internal: "Store/Get was removed"},
		{name: "service renamed", edits: []string{"Store", "Shop"}, internal: "Store/Get was removed"},
		{name: "request", edits: []string{"(Request)", "(Root)"}, internal: "Request.id: its"},
		{name: "request streamed", edits: []string{"(Request)", "(stream Request)"}, internal: "streaming of requests"},
		{name: "response not streamed", edits: []string{"stream ", ""}, internal: "streaming of responses"},
		{name: "side effects", edits: []string{"NO_SIDE_EFFECTS", "IDEMPOTENT"}, internal: "idempotency level"},
	} {
		for protoPackage, want := range map[string]string{"bricks.test.v1": c.internal, publicAPI: cmp.Or(c.public, c.internal)} {
			t.Run(c.name+"/"+protoPackage, func(t *testing.T) {
				released := strings.Replace(releasedProto, "PACKAGE", protoPackage, 1)
				current := strings.NewReplacer(c.edits...).Replace(released)
				expectProblem(t, compareProtos(compileProto(t, released), compileProto(t, current), nil), want)
			})
		}
	}
}

func TestARenamedRootMessageIsStillCompared(t *testing.T) {
	const header = `syntax = "proto2"; package p;`
	released := compileProto(t, header+"message Root { optional uint32 n = 1 [default = 5]; }")
	for field, want := range map[string]string{
		"optional uint32 n = 1 [default = 5];": "",
		"optional uint32 n = 1 [default = 6];": "default changed from 5 to 6",
	} {
		current := compileProto(t, header+"message Top {"+field+"}")
		expectProblem(t, compareProtos(released, current, messageRenames{"p.Root": "p.Top"}), want)
	}
}

func TestStaleGeneratedCodeIsFound(t *testing.T) {
	const source = `syntax = "proto3"; package p; message M { bool b = 1; } service S { rpc Get(M) returns (M); }`
	file := compileProto(t, source)[0]
	descriptor, err := proto.Marshal(protodesc.ToFileDescriptorProto(file))
	if err != nil {
		t.Fatal(err)
	}
	generated := map[string]string{
		"a.pb.go":      fmt.Sprintf("package p\nconst file_a_proto_rawDesc = %q + %q", descriptor[:9], descriptor[9:]),
		"a_grpc.pb.go": `"/p.S/Get"`,
	}
	if err := checkGeneratedCode(writeTree(t, generated), file); err != nil {
		t.Errorf("fresh code: %v", err)
	}
	if checkGeneratedCode(writeTree(t, generated), compileProto(t, strings.Replace(source, "b = 1", "b = 2", 1))[0]) == nil {
		t.Error("a stale .pb.go file passed")
	}
	generated["a_grpc.pb.go"] = `"/p.S/Read"`
	if checkGeneratedCode(writeTree(t, generated), file) == nil {
		t.Error("a stale _grpc.pb.go file passed")
	}
}

func TestGoAPIChanges(t *testing.T) {
	// load loads a module after replacing some of its files. Empty content removes a file.
	load := func(t *testing.T, changed map[string]string) publicPackages {
		files := map[string]string{
			"go.mod":          "module example.com/m\ngo 1.26",
			"a/a.go":          "package a; type Old struct{ N int }; func F() {}",
			"b/b.go":          `package b; import "example.com/m/a"; func Use(...a.Old) {}`,
			"internal/c/c.go": "package c; func G() {}",
			"tests/doc.go":    "package tests",
		}
		maps.Copy(files, changed)
		maps.DeleteFunc(files, func(_, content string) bool { return content == "" })
		loaded, err := loadPublicPackages(writeTree(t, files))
		if err != nil {
			t.Fatal(err)
		}
		return loaded
	}
	released := load(t, nil)
	const renamed = "package a; type New struct{ N int }; type Old = New; type Other struct{ N int }; func F() {}"
	for _, c := range []struct {
		name    string
		changed map[string]string
		want    string
	}{
		{"packages without users removed", map[string]string{"internal/c/c.go": "", "tests/doc.go": ""}, ""},
		{"package removed", map[string]string{"b/b.go": ""}, "m/b: the package was removed"},
		{"function removed", map[string]string{"a/a.go": "package a; type Old struct{ N int }"}, "F: removed"},
		{"field's type", map[string]string{"a/a.go": "package a; type Old struct{ N uint }; func F() {}"}, "from int to uint"},
		{
			"type renamed, with an alias",
			map[string]string{"a/a.go": renamed, "b/b.go": `package b; import "example.com/m/a"; func Use(...a.New) {}`},
			"",
		},
		{
			"another type",
			map[string]string{"a/a.go": renamed, "b/b.go": `package b; import "example.com/m/a"; func Use(...a.Other) {}`},
			"Use: changed",
		},
	} {
		t.Run(c.name, func(t *testing.T) { expectProblem(t, compareGoAPI(released, load(t, c.changed)), c.want) })
	}
}
