package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/bricks/bricks/internal/base/textfile"
)

// maxYAMLNodes limits the values that are decoded, since aliases could expand a small file without bound.
const maxYAMLNodes = 100_000

// decodeYAML fills the struct that into points to from a file with one YAML document. The library's own decoding
// names Go types in its errors; decodeYAML names the line, the field and what belongs there.
func decodeYAML(text []byte, into any) error {
	text, err := normalizeSpaces(text)
	if err != nil {
		return err
	}
	var root *yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	for {
		var document yaml.Node
		err := decoder.Decode(&document)
		switch {
		case errors.Is(err, io.EOF) && root == nil:
			return errors.New("the file is empty")
		case errors.Is(err, io.EOF):
			return (&yamlDecoder{}).decode(root, reflect.ValueOf(into).Elem(), "")
		case err != nil:
			return err
		case isEmpty(document.Content[0]): // a stray --- is harmless
		case root != nil:
			return fmt.Errorf("line %d: the file holds more than one YAML document; remove this ---", document.Line)
		default:
			root = document.Content[0]
		}
	}
}

var (
	// layoutSpace matches the space to which YAML gives a meaning: at a line's ends, and around punctuation.
	layoutSpace = regexp.MustCompile(`(?m)(^|[:,-])[ \t\x{a0}]+|[ \t\x{a0}]+($|#)`)
	// blankIndent matches the indentation of a line that is blank or only a comment.
	blankIndent = regexp.MustCompile(`(?m)^[ \t]+(#|$)`)
	// tabIndent and spaceIndent match indentation that has a tab, and that begins with a space.
	tabIndent   = regexp.MustCompile(`(?m)^ *\t[ \t]*`)
	spaceIndent = regexp.MustCompile(`(?m)^ `)
)

// normalizeSpaces replaces the no-break spaces of text pasted from a web page, and indentation by tabs,
// with ordinary spaces. It refuses a mix of tabs and spaces, in which a tab's depth is unknown.
func normalizeSpaces(text []byte) ([]byte, error) {
	replace := func(within *regexp.Regexp, from, to string) []byte {
		return within.ReplaceAllFunc(text, func(match []byte) []byte { return bytes.ReplaceAll(match, []byte(from), []byte(to)) })
	}
	text = blankIndent.ReplaceAll(replace(layoutSpace, "\u00a0", " "), []byte("$1"))
	if tab := tabIndent.FindIndex(text); tab != nil && spaceIndent.Match(text) {
		line := 1 + bytes.Count(text[:tab[0]], []byte("\n"))
		return nil, fmt.Errorf("line %d is indented with a tab, and others with spaces; use spaces", line)
	}
	return replace(tabIndent, "\t", "  "), nil
}

// isEmpty reports whether a value was left out, or is null.
func isEmpty(node *yaml.Node) bool { return node.Tag == "!!null" }

// yamlDecoder copies a tree of YAML nodes into Go values. The path that its methods take
// names the current field for errors, as in "links.access.mtu".
type yamlDecoder struct {
	visited int // the nodes resolved so far
}

// errorAt returns an error that begins with a node's line and its field's path.
func errorAt(node *yaml.Node, path, format string, args ...any) error {
	return fmt.Errorf("line %d: %s: %s", node.Line, cmp.Or(path, "the file"), fmt.Sprintf(format, args...))
}

// resolve follows aliases to the node that holds the value, and counts each step against maxYAMLNodes.
func (d *yamlDecoder) resolve(node *yaml.Node) (*yaml.Node, error) {
	d.visited++
	if d.visited > maxYAMLNodes {
		return nil, errors.New("its aliases expand too far")
	}
	if node.Kind == yaml.AliasNode {
		return d.resolve(node.Alias)
	}
	return node, nil
}

// decode stores a node in a struct, a map of strings, a slice, a string or an integer. An empty node changes nothing.
func (d *yamlDecoder) decode(node *yaml.Node, into reflect.Value, path string) error {
	node, err := d.resolve(node)
	if err != nil || isEmpty(node) {
		return err
	}
	switch into.Kind() {
	case reflect.Struct:
		return d.decodeStruct(node, into, path)
	case reflect.Map:
		into.Set(reflect.MakeMap(into.Type()))
		return d.flatten(node, into.Interface().(map[string]string), path, "")
	case reflect.Slice:
		items := slices.DeleteFunc(slices.Clone(node.Content), isEmpty)
		if node.Kind != yaml.SequenceNode { // a list of one may go without brackets
			items = []*yaml.Node{node}
		}
		into.Set(reflect.MakeSlice(into.Type(), len(items), len(items)))
		for i, item := range items {
			err = errors.Join(err, d.decode(item, into.Index(i), fmt.Sprintf("%s[%d]", path, i)))
		}
		return err
	default:
		return decodeScalar(node, into, path)
	}
}

// decodeScalar stores a single value in a string or an integer.
func decodeScalar(node *yaml.Node, into reflect.Value, path string) error {
	if node.Kind != yaml.ScalarNode {
		return errorAt(node, path, "give one value, not a list or a section")
	}
	text := textfile.Trim(node.Value)
	if unquoted := node.Style == 0; unquoted && strings.IndexAny(text, "“”„‘’") == 0 {
		return errorAt(node, path, "%.64q has a word processor's quotes; use straight ones, or none", text)
	}
	if into.Kind() == reflect.String {
		into.SetString(text)
		return nil
	}
	number, err := strconv.ParseInt(text, 10, 32)
	if err != nil {
		return errorAt(node, path, "%.64q is not a whole number", text)
	}
	into.SetInt(number)
	return checkNotOctal(node, path)
}

// octal matches the numbers whose leading zero changes their value in YAML.
var octal = regexp.MustCompile(`^0+[1-7][0-7]+$`)

// checkNotOctal refuses a number such as 010, which other YAML tools would read as 8.
func checkNotOctal(node *yaml.Node, path string) error {
	if octal.MatchString(node.Value) {
		return errorAt(node, path, "YAML takes %.64s for octal; drop the leading zeros", node.Value)
	}
	return nil
}

// forEachKey calls visit for each key of a section, and joins the errors. The name that it passes is the key
// in lower case with underscores. It refuses a key that is repeated, in any spelling.
func forEachKey(node *yaml.Node, path string, visit func(key *yaml.Node, name string, value *yaml.Node) error) (err error) {
	if node.Kind != yaml.MappingNode {
		return errorAt(node, path, "this must be a section of `name: value` lines")
	}
	seen := map[string]bool{}
	for pair := range slices.Chunk(node.Content, 2) {
		key, value := pair[0], pair[1]
		name := strings.NewReplacer("-", "_", " ", "_").Replace(strings.ToLower(textfile.Trim(key.Value)))
		if seen[textfile.Fold(name)] {
			err = errors.Join(err, errorAt(key, joinPath(path, name), "it is given twice"))
		} else {
			err = errors.Join(err, visit(key, name, value))
		}
		seen[textfile.Fold(name)] = true
	}
	return err
}

// joinPath joins two parts of a dotted name, either of which may be empty.
func joinPath(path, name string) string { return strings.Trim(path+"."+name, ".") }

// decodeStruct matches a section's keys to a struct's yaml tags, ignoring case and punctuation.
func (d *yamlDecoder) decodeStruct(node *yaml.Node, into reflect.Value, path string) error {
	var names []string
	for i := range into.NumField() {
		name, _, _ := strings.Cut(into.Type().Field(i).Tag.Get("yaml"), ",")
		names = append(names, name)
	}
	return forEachKey(node, path, func(key *yaml.Node, name string, value *yaml.Node) error {
		i := slices.IndexFunc(names, func(known string) bool { return textfile.Fold(known) == textfile.Fold(name) })
		if i < 0 {
			return errorAt(key, path, "there is no field %.64q; there are %s", key.Value, strings.Join(names, ", "))
		}
		return d.decode(value, into.Field(i), joinPath(path, name))
	})
}

// flatten stores a section in a map of strings. The keys of a subsection get dotted names,
// with prefix as the first part, and a list becomes one string with commas.
func (d *yamlDecoder) flatten(node *yaml.Node, into map[string]string, path, prefix string) error {
	return forEachKey(node, joinPath(path, prefix), func(key *yaml.Node, name string, value *yaml.Node) error {
		name = joinPath(prefix, name)
		value, err := d.resolve(value)
		switch _, repeated := into[name]; {
		case err != nil || isEmpty(value):
			return err
		case repeated:
			return errorAt(key, joinPath(path, name), "it is given twice")
		case value.Kind == yaml.MappingNode && prefix == "":
			return d.flatten(value, into, path, name)
		}
		var items []string
		err = d.decode(value, reflect.ValueOf(&items).Elem(), joinPath(path, name))
		into[name] = strings.Join(items, ",")
		return errors.Join(err, checkNotOctal(value, joinPath(path, name)))
	})
}
