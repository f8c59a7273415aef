package main

import (
	"cmp"
	"fmt"
	"iter"
	"slices"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"
)

// publicAPI is the protobuf package whose names users see, in JSON and in generated clients.
// In every other package only the structure matters, so its files may move, and its
// messages, fields and enum values may be renamed.
const publicAPI = "bricks.v1"

// messageRenames maps released messages' full names to their full names today.
type messageRenames map[protoreflect.FullName]protoreflect.FullName

// protoComparison pairs each released definition with its counterpart today, and collects
// the incompatible differences. Methods are paired by their gRPC paths, fields and enum
// values by their numbers, and messages by their names and by the fields and methods that use them.
type protoComparison struct {
	// counterparts has the names of the current messages and enums that each released
	// message or enum has been compared with.
	counterparts map[protoreflect.FullName][]protoreflect.FullName
	problems     []string
}

// compareProtos lists the changes after which today's code and the release could misread
// each other's messages, or miss each other's methods.
func compareProtos(released, current []protoreflect.FileDescriptor, renames messageRenames) []string {
	c := &protoComparison{counterparts: map[protoreflect.FullName][]protoreflect.FullName{}}
	currentByName := map[protoreflect.FullName]protoreflect.Descriptor{}
	for _, d := range definitions(current) {
		currentByName[d.FullName()] = d
	}
	for _, d := range definitions(released) {
		counterpart := currentByName[cmp.Or(renames[d.FullName()], d.FullName())]
		switch old := d.(type) {
		case protoreflect.MethodDescriptor:
			if now, ok := counterpart.(protoreflect.MethodDescriptor); ok {
				c.compareMethod(old, now)
			} else {
				c.report(old, "the method %s was removed or renamed", grpcPath(old))
			}
		case protoreflect.MessageDescriptor:
			if now, ok := counterpart.(protoreflect.MessageDescriptor); ok {
				c.compareMessage(old, now)
			}
		case protoreflect.EnumDescriptor:
			if now, ok := counterpart.(protoreflect.EnumDescriptor); ok {
				c.compareEnum(old, now)
			}
		}
	}
	for _, d := range definitions(released) {
		if _, isMethod := d.(protoreflect.MethodDescriptor); !isMethod && c.counterparts[d.FullName()] == nil {
			c.report(d, "it was removed; if it is a message that was only renamed, add it to renamedMessages in tools/compat")
		}
	}
	return c.problems
}

// definitions lists the files' methods, messages and enums, nested ones included.
// It leaves out the entry messages that the compiler makes up for map fields.
func definitions(files []protoreflect.FileDescriptor) (all []protoreflect.Descriptor) {
	var addTypes func(protoreflect.MessageDescriptors, protoreflect.EnumDescriptors)
	addTypes = func(messages protoreflect.MessageDescriptors, enums protoreflect.EnumDescriptors) {
		for enum := range each(enums) {
			all = append(all, enum)
		}
		for message := range each(messages) {
			if !message.IsMapEntry() {
				all = append(all, message)
				addTypes(message.Messages(), message.Enums())
			}
		}
	}
	for _, file := range files {
		for service := range each(file.Services()) {
			for method := range each(service.Methods()) {
				all = append(all, method)
			}
		}
		addTypes(file.Messages(), file.Enums())
	}
	return all
}

// report records a problem with a released definition.
func (c *protoComparison) report(old protoreflect.Descriptor, format string, args ...any) {
	c.problems = append(c.problems, fmt.Sprintf("%s: %s", old.FullName(), fmt.Sprintf(format, args...)))
}

// requireSame reports a problem if a property of a released definition has another value today.
func (c *protoComparison) requireSame(old protoreflect.Descriptor, property string, was, is any) {
	if fmt.Sprint(was) != fmt.Sprint(is) {
		c.report(old, "its %s changed from %v to %v", property, was, is)
	}
}

// pair records that two messages or enums are counterparts. It returns false if that was
// known already, which ends the recursion through messages that contain themselves.
func (c *protoComparison) pair(old, now protoreflect.Descriptor) bool {
	if slices.Contains(c.counterparts[old.FullName()], now.FullName()) {
		return false
	}
	c.counterparts[old.FullName()] = append(c.counterparts[old.FullName()], now.FullName())
	return true
}

func (c *protoComparison) compareMethod(old, now protoreflect.MethodDescriptor) {
	c.requireSame(old, "streaming of requests", old.IsStreamingClient(), now.IsStreamingClient())
	c.requireSame(old, "streaming of responses", old.IsStreamingServer(), now.IsStreamingServer())
	// The idempotency level decides whether a read-only client may call the method.
	c.requireSame(old, "idempotency level", idempotencyLevel(old), idempotencyLevel(now))
	c.compareMessage(old.Input(), now.Input())
	c.compareMessage(old.Output(), now.Output())
}

func (c *protoComparison) compareMessage(old, now protoreflect.MessageDescriptor) {
	if !c.pair(old, now) {
		return
	}
	if isPublic(old) {
		c.requireSame(old, "name", old.FullName(), now.FullName())
	}
	for field := range each(old.Fields()) {
		sameNumber, sameName := now.Fields().ByNumber(field.Number()), now.Fields().ByName(field.Name())
		switch {
		case sameName != nil && sameName != sameNumber:
			// Only the names reveal that two fields of one type have swapped numbers.
			c.requireSame(field, "number", field.Number(), sameName.Number())
		case sameNumber != nil:
			c.compareField(field, sameNumber)
		case isPublic(old):
			c.report(field, "field %d was removed from the public API", field.Number())
		case !now.ReservedRanges().Has(field.Number()):
			c.report(field, "field %d was removed, and its number is not reserved", field.Number())
		}
	}
	for field := range each(now.Fields()) {
		if old.ReservedRanges().Has(field.Number()) {
			c.report(old, "the field %s uses the reserved number %d", field.Name(), field.Number())
		}
	}
}

// compareField requires the very same type. Some other types share a wire type with it,
// but they would truncate or reinterpret values.
func (c *protoComparison) compareField(old, now protoreflect.FieldDescriptor) {
	if isPublic(old) {
		c.requireSame(old, "name", old.Name(), now.Name())
		c.requireSame(old, "JSON name", old.JSONName(), now.JSONName())
	}
	c.requireSame(old, "cardinality", cardinality(old), cardinality(now))
	c.requireSame(old, "oneof's field numbers", oneofNumbers(old, now.ContainingMessage()), oneofNumbers(now, old.ContainingMessage()))
	switch {
	case old.Kind() != now.Kind():
		c.requireSame(old, "type", old.Kind(), now.Kind())
	case old.Message() != nil:
		c.compareMessage(old.Message(), now.Message())
	case old.Enum() != nil:
		c.compareEnum(old.Enum(), now.Enum())
	}
	if old.HasDefault() || now.HasDefault() {
		c.requireSame(old, "default", old.Default(), now.Default())
	}
}

func (c *protoComparison) compareEnum(old, now protoreflect.EnumDescriptor) {
	if !c.pair(old, now) {
		return
	}
	if isPublic(old) {
		c.requireSame(old, "name", old.FullName(), now.FullName())
	}
	for value := range each(old.Values()) {
		sameNumber, sameName := now.Values().ByNumber(value.Number()), now.Values().ByName(value.Name())
		switch {
		case sameName != nil:
			c.requireSame(value, "number", value.Number(), sameName.Number())
		case isPublic(old):
			c.report(value, "value %d was removed from the public API, or renamed", value.Number())
		case sameNumber == nil && !now.ReservedRanges().Has(value.Number()):
			c.report(value, "value %d was removed, and its number is not reserved", value.Number())
		}
	}
	for value := range each(now.Values()) {
		if old.ReservedRanges().Has(value.Number()) {
			c.report(old, "the value %s uses the reserved number %d", value.Name(), value.Number())
		}
	}
}

func isPublic(d protoreflect.Descriptor) bool { return d.ParentFile().Package() == publicAPI }

// cardinality also tells whether a reader can distinguish an unset field from a zero.
func cardinality(field protoreflect.FieldDescriptor) string {
	switch {
	case field.IsMap():
		return "map"
	case field.Cardinality() == protoreflect.Optional && !field.HasPresence():
		return "singular"
	default:
		return field.Cardinality().String()
	}
}

// oneofNumbers lists the other fields in a field's oneof, by number. It counts only those
// that otherVersion of the message has too, since a oneof may gain new fields.
func oneofNumbers(field protoreflect.FieldDescriptor, otherVersion protoreflect.MessageDescriptor) (numbers []protoreflect.FieldNumber) {
	if field.ContainingOneof() == nil {
		return nil
	}
	for member := range each(field.ContainingOneof().Fields()) {
		if member.Number() != field.Number() && otherVersion.Fields().ByNumber(member.Number()) != nil {
			numbers = append(numbers, member.Number())
		}
	}
	slices.Sort(numbers)
	return numbers
}

func idempotencyLevel(method protoreflect.MethodDescriptor) descriptorpb.MethodOptions_IdempotencyLevel {
	options, _ := method.Options().(*descriptorpb.MethodOptions)
	return options.GetIdempotencyLevel()
}

// grpcPath returns the name by which gRPC calls a method: /package.Service/Method.
func grpcPath(method protoreflect.MethodDescriptor) string {
	return fmt.Sprintf("/%s/%s", method.Parent().FullName(), method.Name())
}

// descriptorList is any of protoreflect's lists, such as a message's fields.
type descriptorList[T any] interface {
	Len() int
	Get(int) T
}

// each iterates over a list of descriptors.
func each[T any](list descriptorList[T]) iter.Seq[T] {
	return func(yield func(T) bool) {
		for i := range list.Len() {
			if !yield(list.Get(i)) {
				return
			}
		}
	}
}
