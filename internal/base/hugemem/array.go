// Package hugemem allocates tables outside the Go heap, on huge pages where the
// kernel has them. The garbage collector neither scans these tables nor counts
// them towards its next cycle.
//
// [New] returns an [Array], whose items must hold no pointers; [CheckType] tests a type for that.
// The memory is unmapped some time after the Array becomes unreachable, even if a slice
// of its items is still in use. Where memory cannot be mapped, New uses the Go heap.
package hugemem

import (
	"fmt"
	"reflect"
	"runtime"
	"unsafe"
)

// Array is zeroed memory that is released once the Array is unreachable. Items
// alone does not keep it alive: hold the *Array, with runtime.KeepAlive if need be.
type Array[T any] struct {
	Items []T
}

// New allocates n items, aligned to a cache line at least. Pages are only
// committed when first touched. T must pass CheckType.
func New[T any](n int) *Array[T] {
	memory, release := allocate(max(n*int(reflect.TypeFor[T]().Size()), 1))
	if memory == nil {
		return &Array[T]{Items: make([]T, n)}
	}
	array := &Array[T]{Items: unsafe.Slice((*T)(memory), n)}
	runtime.AddCleanup(array, func(release func()) { release() }, release)
	return array
}

// Bytes is the size of all the items together.
func (a *Array[T]) Bytes() int { return len(a.Items) * int(reflect.TypeFor[T]().Size()) }

// CheckType returns an error if T holds pointers, which the garbage collector would miss.
func CheckType[T any]() error {
	if t := reflect.TypeFor[T](); holdsPointers(t) {
		return fmt.Errorf("type %v holds pointers", t)
	}
	return nil
}

func holdsPointers(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Array:
		return holdsPointers(t.Elem())
	case reflect.Struct:
		for i := range t.NumField() {
			if holdsPointers(t.Field(i).Type) {
				return true
			}
		}
		return false
	default:
		return t.Kind() > reflect.Complex128 // the kinds up to Complex128 are bool and the numbers
	}
}
