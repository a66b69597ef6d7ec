// Package want has the few assertions that the in-memory tests share. Each ends the test if it fails.
package want

import (
	"fmt"
	"reflect"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// T is what the assertions need of a *testing.T or a *rapid.T.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
}

// Equal compares two values deeply.
func Equal[V any](t T, what string, got, want V) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s:\n got %.2000s\nwant %.2000s", what, fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want))
	}
}

// NoError demands that err is nil.
func NoError(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("unexpected error: %v", err)
	}
}

// Refusal demands that err has a code, and that its message holds some text.
func Refusal(t T, err error, code pubsub.Code, text string) {
	t.Helper()
	if pubsub.CodeOf(err) != code || !strings.Contains(err.Error(), text) {
		t.Fatalf("got the error %v (%s), want %s with %q", err, pubsub.CodeOf(err), code, text)
	}
}

// Must returns the value, and panics if there is an error. It is for steps that only set a test up.
func Must[V any](value V, err error) V {
	if err != nil {
		panic(err)
	}
	return value
}
