package main

import (
	"cmp"
	"fmt"
	"go/token"
	"go/types"
	"maps"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

// publicPackages holds, by import path, the packages that another module can import.
type publicPackages map[string]*types.Package

// loadPublicPackages type-checks the public packages of the module in dir. It lists them
// first, so that the commands and the internal packages need not be compiled.
func loadPublicPackages(dir string) (publicPackages, error) {
	config := &packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedFiles, BuildFlags: []string{"-buildvcs=false"}}
	all, err := packages.Load(config, "./...")
	if err != nil {
		return nil, fmt.Errorf("list the packages in %s: %w", dir, err)
	}
	var paths []string
	for _, p := range all {
		if p.Name != "main" && len(p.GoFiles) > 0 && !slices.Contains(strings.Split(p.PkgPath, "/"), "internal") {
			paths = append(paths, p.PkgPath)
		}
	}
	if len(paths) == 0 {
		return nil, fmt.Errorf("%s has no public packages", dir)
	}
	config.Mode = packages.NeedName | packages.NeedTypes
	loaded, err := packages.Load(config, paths...)
	if err != nil {
		return nil, fmt.Errorf("load the packages in %s: %w", dir, err)
	}
	if packages.PrintErrors(loaded) > 0 {
		return nil, fmt.Errorf("the packages in %s do not compile", dir)
	}
	public := publicPackages{}
	for _, p := range loaded {
		public[p.PkgPath] = p.Types
	}
	return public, nil
}

// compareGoAPI lists the changes that could stop a user of the released packages from compiling.
func compareGoAPI(released, current publicPackages) (problems []string) {
	for _, path := range slices.Sorted(maps.Keys(released)) {
		if current[path] == nil {
			// A package that exported nothing, such as one that holds only tests, had no users.
			if slices.ContainsFunc(released[path].Scope().Names(), token.IsExported) {
				problems = append(problems, path+": the package was removed")
			}
			continue
		}
		aliases := aliasTargets(current, current[path])
		for _, change := range apidiff.Changes(released[path], current[path]).Changes {
			if !change.Compatible && !differsOnlyByAliases(change.Message, aliases) {
				problems = append(problems, path+": "+change.Message)
			}
		}
	}
	return problems
}

// aliasTargets maps each type alias in the packages to the type that it stands for.
// Both are spelled as apidiff spells them in its messages about the package viewpoint.
func aliasTargets(all publicPackages, viewpoint *types.Package) map[string]string {
	targets := map[string]string{}
	qualifier := types.RelativeTo(viewpoint)
	for _, p := range all {
		for _, name := range p.Scope().Names() {
			if typeName, ok := p.Scope().Lookup(name).(*types.TypeName); ok && typeName.IsAlias() {
				targets[types.TypeString(typeName.Type(), qualifier)] = types.TypeString(types.Unalias(typeName.Type()), qualifier)
			}
		}
	}
	return targets
}

var (
	typeChangeMessage = regexp.MustCompile(`: changed from (.+) to (.+)$`)
	qualifiedName     = regexp.MustCompile(`\w[\w./-]*`)
)

// differsOnlyByAliases recognises a false alarm of apidiff's. If a type is renamed and its
// old name stays as an alias, apidiff accepts that within the type's own package, but
// reports a changed type wherever another package uses it.
func differsOnlyByAliases(message string, aliases map[string]string) bool {
	match := typeChangeMessage.FindStringSubmatch(message)
	if match == nil {
		return false
	}
	resolve := func(typeText string) string {
		return qualifiedName.ReplaceAllStringFunc(typeText, func(name string) string { return cmp.Or(aliases[name], name) })
	}
	from, to := match[1], match[2]
	return from != to && resolve(from) == resolve(to)
}
