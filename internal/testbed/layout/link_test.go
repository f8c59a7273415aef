package layout

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/tools/go/packages"
)

// values lists types that hold a pointer, but never to anything that changes.
var values = []string{"net/netip.Addr", "net/netip.Prefix", "time.Time"}

// notPlain returns the way to a part of t that could not pass between two processes, or "".
func notPlain(t types.Type) string {
	if slices.Contains(values, t.String()) {
		return ""
	}
	switch t := t.Underlying().(type) {
	case *types.Basic:
		if t.Kind() != types.UnsafePointer && t.Kind() != types.Uintptr {
			return ""
		}
	case *types.Array:
		return notPlain(t.Elem())
	case *types.Slice:
		return notPlain(t.Elem())
	case *types.Map:
		return notPlain(t.Key()) + notPlain(t.Elem())
	case *types.Struct:
		for field := range t.Fields() {
			if way := notPlain(field.Type()); way != "" {
				return "." + field.Name() + way
			}
		}
		return ""
	}
	return " is a " + t.String()
}

// messages returns the exported types of package link, but for its interfaces.
func messages(t *testing.T) (all []*types.TypeName) {
	loaded, err := packages.Load(&packages.Config{Mode: packages.NeedTypes}, module+"internal/dataplane/link")
	if err != nil || packages.PrintErrors(loaded) > 0 {
		t.Fatal("package link does not load: ", err)
	}
	scope := loaded[0].Types.Scope()
	for _, name := range scope.Names() {
		if named, ok := scope.Lookup(name).(*types.TypeName); ok && named.Exported() && !types.IsInterface(named.Type()) {
			all = append(all, named)
		}
	}
	if len(all) == 0 {
		t.Fatal("package link has no messages")
	}
	return all
}

// kindOf returns the embedded type that makes a struct a command, a query or an order. It is nil for other types.
func kindOf(message *types.TypeName) *types.Named {
	if s, ok := message.Type().Underlying().(*types.Struct); ok && s.NumFields() > 0 && s.Field(0).Embedded() && !s.Field(0).Exported() {
		return s.Field(0).Type().(*types.Named)
	}
	return nil
}

func TestMessagesArePlainData(t *testing.T) {
	for _, message := range messages(t) {
		if way := notPlain(message.Type()); way != "" {
			t.Errorf("link.%s%s", message.Name(), way)
		}
		if kind := kindOf(message); kind != nil && kind.TypeArgs().Len() > 0 {
			if way := notPlain(kind.TypeArgs().At(0)); way != "" {
				t.Errorf("the reply to link.%s%s", message.Name(), way)
			}
		}
	}
}

func TestTheForwarderHasACaseForEveryMessage(t *testing.T) {
	file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(root, "internal/dataplane/messages.go"), nil, 0)
	if err != nil {
		t.Fatal(err)
	}
	handlerOf := map[string]string{} // by message
	for _, declaration := range file.Decls {
		if method, ok := declaration.(*ast.FuncDecl); ok {
			for node := range ast.Preorder(method) {
				if clause, ok := node.(*ast.CaseClause); ok && len(clause.List) > 0 {
					handlerOf[types.ExprString(clause.List[0])] = method.Name.Name
				}
			}
		}
	}
	methods := map[string]string{"command": "Tell", "query": "Answer", "order": "Order"}
	for _, message := range messages(t) {
		if kind := kindOf(message); kind != nil && handlerOf["link."+message.Name()] != methods[kind.Obj().Name()] {
			t.Errorf("the forwarder's %s has no case for link.%s", methods[kind.Obj().Name()], message.Name())
		}
	}
}
