// Command compat fails if today's code breaks a promise that a release made.
//
//	compat RELEASED_DIR CURRENT_DIR
//
// Both directories are source trees of Bricks; `make test-compat` runs it for every release.
// It makes three checks, and prints a line for each problem:
//
//   - Code that uses the release's exported Go API must still compile (goapi.go).
//   - Messages and services must stay compatible, on disk and between nodes (proto.go).
//   - The generated Go code must match today's .proto files, or else the second check
//     would say nothing about the programs (protofiles.go).
package main

import (
	"fmt"
	"os"
)

// renamedMessages maps a released message's full name to its name today. A renamed message
// needs a line only if no field or method leads to it, as with a message that is stored on
// its own, or if another message has taken its old name.
var renamedMessages = messageRenames{
	"bricks.session.v1.Annex": "bricks.session.v1.AssociationTable",
	"bricks.session.v1.Plain": "bricks.session.v1.APISession",
}

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: compat RELEASED_DIR CURRENT_DIR")
		os.Exit(2)
	}
	releasedDir, currentDir := os.Args[1], os.Args[2]
	problems, err := compareTrees(releasedDir, currentDir)
	if err != nil {
		fmt.Fprintln(os.Stderr, "compat:", err)
		os.Exit(2)
	}
	if len(problems) == 0 {
		fmt.Println("compatible with", releasedDir)
		return
	}
	fmt.Printf("NOT compatible with %s:\n", releasedDir)
	for _, problem := range problems {
		fmt.Println("  " + problem)
	}
	os.Exit(1)
}

// compareTrees makes all three checks. An error means that a tree could not be read.
func compareTrees(releasedDir, currentDir string) (problems []string, err error) {
	releasedProtos, err := compileProtos(releasedDir)
	if err != nil {
		return nil, err
	}
	currentProtos, err := compileProtos(currentDir)
	if err != nil {
		return nil, err
	}
	releasedPackages, err := loadPublicPackages(releasedDir)
	if err != nil {
		return nil, err
	}
	currentPackages, err := loadPublicPackages(currentDir)
	if err != nil {
		return nil, err
	}
	problems = compareGoAPI(releasedPackages, currentPackages)
	problems = append(problems, compareProtos(releasedProtos, currentProtos, renamedMessages)...)
	for _, file := range currentProtos {
		if err := checkGeneratedCode(currentDir, file); err != nil {
			problems = append(problems, fmt.Sprintf("%s: %v; run `make generate`", file.Path(), err))
		}
	}
	return problems, nil
}
