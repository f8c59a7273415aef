package main

import (
	"context"
	"errors"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/bufbuild/protocompile"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"
)

// compileProtos compiles every .proto file under dir, except those in hidden directories.
func compileProtos(dir string) ([]protoreflect.FileDescriptor, error) {
	var paths []string
	err := fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != "." && strings.HasPrefix(entry.Name(), "."):
			return fs.SkipDir
		case strings.HasSuffix(path, ".proto"):
			paths = append(paths, path)
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", dir, err)
	}
	if len(paths) == 0 {
		return nil, fmt.Errorf("%s has no .proto files", dir)
	}
	compiler := protocompile.Compiler{Resolver: protocompile.WithStandardImports(&protocompile.SourceResolver{ImportPaths: []string{dir}})}
	compiled, err := compiler.Compile(context.Background(), paths...)
	if err != nil {
		return nil, fmt.Errorf("compile the .proto files in %s: %w", dir, err)
	}
	var files []protoreflect.FileDescriptor
	for _, file := range compiled {
		files = append(files, file)
	}
	return files, nil
}

// checkGeneratedCode fails unless the Go files beside a .proto file were generated from
// its present definitions. Comments are not compared.
func checkGeneratedCode(dir string, file protoreflect.FileDescriptor) error {
	stem := filepath.Join(dir, strings.TrimSuffix(file.Path(), ".proto"))
	embedded, err := embeddedDescriptor(stem + ".pb.go")
	if err != nil {
		return err
	}
	if !proto.Equal(embedded, protodesc.ToFileDescriptorProto(file)) {
		return errors.New("its .pb.go file was generated from other definitions")
	}
	if file.Services().Len() == 0 {
		return nil
	}
	stubs, err := os.ReadFile(stem + "_grpc.pb.go")
	if err != nil {
		return err
	}
	for service := range each(file.Services()) {
		for method := range each(service.Methods()) {
			if !strings.Contains(string(stubs), strconv.Quote(grpcPath(method))) {
				return fmt.Errorf("its _grpc.pb.go file lacks %s", grpcPath(method))
			}
		}
	}
	return nil
}

// embeddedDescriptor reads the descriptor that protoc-gen-go puts into a .pb.go file, as a
// sum of string literals in a constant whose name ends in _rawDesc.
func embeddedDescriptor(path string) (*descriptorpb.FileDescriptorProto, error) {
	source, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
	if err != nil {
		return nil, err
	}
	var encoded []byte
	for node := range ast.Preorder(source) {
		constant, ok := node.(*ast.ValueSpec)
		if !ok || !strings.HasSuffix(constant.Names[0].Name, "_rawDesc") {
			continue
		}
		for part := range ast.Preorder(constant) {
			if literal, ok := part.(*ast.BasicLit); ok {
				text, err := strconv.Unquote(literal.Value)
				if err != nil {
					return nil, fmt.Errorf("read the descriptor in %s: %w", path, err)
				}
				encoded = append(encoded, text...)
			}
		}
	}
	descriptor := &descriptorpb.FileDescriptorProto{}
	return descriptor, proto.Unmarshal(encoded, descriptor)
}
