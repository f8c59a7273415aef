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

// maxYAMLNodes stops aliases from blowing a small file up.
const maxYAMLNodes = 100_000

// decodeYAML fills the struct that into points to. The library's own decoding
// names Go types in its errors; this names the line, the field and what belongs there.
func decodeYAML(text []byte, into any) error {
	text, err := plainSpaces(text)
	if err != nil {
		return err
	}
	var root *yaml.Node
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF) && root == nil:
			return errors.New("the file is empty")
		case errors.Is(err, io.EOF):
			return (&yamlWalk{}).decode(root, reflect.ValueOf(into).Elem(), "")
		case err != nil:
			return err
		case isEmpty(document.Content[0]):
		case root != nil:
			return fmt.Errorf("line %d: the file holds more than one YAML document; remove this ---", document.Line)
		default:
			root = document.Content[0]
		}
	}
}

var (
	// layout is the space that YAML gives a meaning: at a line's ends, and around punctuation.
	layout      = regexp.MustCompile(`(?m)(^|[:,-])[ \t\x{a0}]+|[ \t\x{a0}]+($|#)`)
	blankIndent = regexp.MustCompile(`(?m)^[ \t]+(#|$)`)
	tabIndent   = regexp.MustCompile(`(?m)^ *\t[ \t]*`)
	spaceIndent = regexp.MustCompile(`(?m)^ `)
)

// plainSpaces mends the no-break spaces of text pasted from a page, and indentation by
// tabs. Where other lines use spaces, a tab's depth is anyone's guess.
func plainSpaces(text []byte) ([]byte, error) {
	replace := func(within *regexp.Regexp, odd, plain string) []byte {
		return within.ReplaceAllFunc(text, func(match []byte) []byte { return bytes.ReplaceAll(match, []byte(odd), []byte(plain)) })
	}
	text = blankIndent.ReplaceAll(replace(layout, "\u00a0", " "), []byte("$1"))
	if tab := tabIndent.FindIndex(text); tab != nil && spaceIndent.Match(text) {
		return nil, fmt.Errorf("line %d is indented with a tab, and others with spaces; use spaces", 1+bytes.Count(text[:tab[0]],
			[]byte("\n")))
	}
	return replace(tabIndent, "\t", "  "), nil
}

func isEmpty(node *yaml.Node) bool { return node.Tag == "!!null" }

type yamlWalk struct{ visited int }

func mistake(node *yaml.Node, path, format string, args ...any) error {
	return fmt.Errorf("line %d: %s: %s", node.Line, cmp.Or(path, "the file"), fmt.Sprintf(format, args...))
}

func (w *yamlWalk) resolve(node *yaml.Node) (*yaml.Node, error) {
	if w.visited++; w.visited > maxYAMLNodes {
		return nil, errors.New("its aliases expand too far")
	}
	if node.Kind == yaml.AliasNode {
		return w.resolve(node.Alias)
	}
	return node, nil
}

func (w *yamlWalk) decode(node *yaml.Node, into reflect.Value, path string) error {
	node, err := w.resolve(node)
	if err != nil || isEmpty(node) {
		return err
	}
	switch into.Kind() {
	case reflect.Struct:
		return w.decodeStruct(node, into, path)
	case reflect.Map:
		into.Set(reflect.MakeMap(into.Type()))
		return w.flatten(node, into.Interface().(map[string]string), path, "")
	case reflect.Slice:
		items := slices.DeleteFunc(slices.Clone(node.Content), isEmpty)
		if node.Kind != yaml.SequenceNode { // a list of one may go without brackets
			items = []*yaml.Node{node}
		}
		into.Set(reflect.MakeSlice(into.Type(), len(items), len(items)))
		for i, item := range items {
			err = errors.Join(err, w.decode(item, into.Index(i), fmt.Sprintf("%s[%d]", path, i)))
		}
		return err
	}
	if node.Kind != yaml.ScalarNode {
		return mistake(node, path, "give one value, not a list or a section")
	}
	text := textfile.Trim(node.Value)
	if node.Style == 0 && strings.IndexAny(text, "“”„‘’") == 0 {
		return mistake(node, path, "%.64q has a word processor's quotes; use straight ones, or none", text)
	}
	if into.Kind() == reflect.String {
		into.SetString(text)
		return nil
	}
	number, err := strconv.ParseInt(text, 10, 32)
	if err != nil {
		return mistake(node, path, "%.64q is not a whole number", text)
	}
	into.SetInt(number)
	return checkNotOctal(node, path)
}

var octal = regexp.MustCompile(`^0+[1-7][0-7]+$`)

func checkNotOctal(node *yaml.Node, path string) error {
	if octal.MatchString(node.Value) {
		return mistake(node, path, "YAML takes %.64s for octal; drop the leading zeros", node.Value)
	}
	return nil
}

// fields calls visit for each key of a section, spelled in the usual way.
func fields(node *yaml.Node, path string, visit func(key *yaml.Node, name string, value *yaml.Node) error) (err error) {
	if node.Kind != yaml.MappingNode {
		return mistake(node, path, "this must be a section of `name: value` lines")
	}
	seen := map[string]bool{}
	for pair := range slices.Chunk(node.Content, 2) {
		name := strings.NewReplacer("-", "_", " ", "_").Replace(strings.ToLower(textfile.Trim(pair[0].Value)))
		if seen[textfile.Fold(name)] {
			err = errors.Join(err, mistake(pair[0], join(path, name), "it is given twice"))
		} else {
			err = errors.Join(err, visit(pair[0], name, pair[1]))
		}
		seen[textfile.Fold(name)] = true
	}
	return err
}

func join(path, name string) string { return strings.Trim(path+"."+name, ".") }

func (w *yamlWalk) decodeStruct(node *yaml.Node, into reflect.Value, path string) error {
	var names []string
	for i := range into.NumField() {
		name, _, _ := strings.Cut(into.Type().Field(i).Tag.Get("yaml"), ",")
		names = append(names, name)
	}
	return fields(node, path, func(key *yaml.Node, name string, value *yaml.Node) error {
		i := slices.IndexFunc(names, func(known string) bool { return textfile.Fold(known) == textfile.Fold(name) })
		if i < 0 {
			return mistake(key, path, "there is no field %.64q; there are %s", key.Value, strings.Join(names, ", "))
		}
		return w.decode(value, into.Field(i), join(path, name))
	})
}

// flatten turns nested sections into dotted names, and lists into commas.
func (w *yamlWalk) flatten(node *yaml.Node, into map[string]string, path, prefix string) error {
	return fields(node, join(path, prefix), func(key *yaml.Node, name string, value *yaml.Node) error {
		name = join(prefix, name)
		value, err := w.resolve(value)
		switch _, repeated := into[name]; {
		case err != nil || isEmpty(value):
			return err
		case repeated:
			return mistake(key, join(path, name), "it is given twice")
		case value.Kind == yaml.MappingNode && prefix == "":
			return w.flatten(value, into, path, name)
		}
		var items []string
		err = w.decode(value, reflect.ValueOf(&items).Elem(), join(path, name))
		into[name] = strings.Join(items, ",")
		return errors.Join(err, checkNotOctal(value, join(path, name)))
	})
}
