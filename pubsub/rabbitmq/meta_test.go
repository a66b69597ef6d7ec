package rabbitmq

import (
	"encoding/json"
	"math"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
	"pgregory.net/rapid"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func field(depth int) *rapid.Generator[any] {
	kinds := []*rapid.Generator[any]{
		rapid.SampledFrom([]any{nil, true, math.NaN(), math.Inf(1), float32(math.Inf(-1)), "\xff"}),
		rapid.Float64().AsAny(),
		rapid.Int64().AsAny(),
		rapid.SliceOf(rapid.Byte()).AsAny(),
		rapid.Make[amqp.Decimal]().AsAny(),
		rapid.Map(rapid.Int64(), func(s int64) any { return time.Unix(s, 0) }),
	}
	if depth > 0 {
		kinds = append(kinds, rapid.SliceOfN(field(depth-1), 0, 3).AsAny(), table(depth-1).AsAny())
	}
	return rapid.OneOf(kinds...)
}

func table(depth int) *rapid.Generator[amqp.Table] {
	return rapid.Map(rapid.MapOfN(rapid.String(), field(depth), 0, 4), func(m map[string]any) amqp.Table { return m })
}

func TestEveryHeaderIsFoundInJSON(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		headers := table(2).Draw(t, "headers")
		encoded, err := json.Marshal(meta(&amqp.Delivery{Headers: headers}))
		if err != nil {
			t.Fatal(err)
		}
		var decoded map[string]json.RawMessage
		if err := json.Unmarshal(encoded, &decoded); err != nil {
			t.Fatal(err)
		}
		for key := range headers {
			if decoded[key] == nil {
				t.Fatalf("%q is not in %s", key, encoded)
			}
		}
	})
}

func FuzzParseRoute(f *testing.F) {
	f.Add("amq.topic/*.a/b.#")
	f.Add("x/" + strings.Repeat("k", 256))
	f.Fuzz(func(t *testing.T, name string) {
		r, err := parseRoute(name)
		if err != nil {
			if pubsub.CodeOf(err) != pubsub.InvalidChannel {
				t.Fatalf("refused with %v", err)
			}
		} else if r.exchange+"/"+r.key != name || max(len(r.exchange), len(r.key)) > maxName {
			t.Fatalf("%q became %+v", name, r)
		}
	})
}
