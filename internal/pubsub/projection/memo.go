package projection

import (
	"sync"
	"sync/atomic"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/filter"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// maxVariants bounds the frames that one event keeps alive. Further ones are encoded for each subscriber.
const maxVariants = 16

// A memo is what has been derived from one event, kept so that many subscribers share the work.
type memo struct {
	plain atomic.Pointer[frame.Frame]
	rest  atomic.Pointer[derived] // absent while only plain subscribers have seen the event
}

type derived struct {
	mu       sync.Mutex
	variants []variantFrame
	decodeds []*decoded
	change   *change
}

// A variant is one way to render an event. The zero variant is the event as it is.
type variant struct {
	channel, shape string
	verdict        Verdict
}

type variantFrame struct {
	variant
	frame *frame.Frame
}

func memoOf(e *event.Event) *memo {
	if m, ok := e.Memo.Load().(*memo); ok {
		return m
	}
	e.Memo.CompareAndSwap(nil, new(memo))
	return e.Memo.Load().(*memo)
}

// lock returns the rest of the memo, locked. The caller unlocks it.
func (m *memo) lock() *derived {
	if m.rest.Load() == nil {
		m.rest.CompareAndSwap(nil, new(derived))
	}
	d := m.rest.Load()
	d.mu.Lock()
	return d
}

func (m *memo) frame(key variant) *frame.Frame {
	if key == (variant{}) {
		return m.plain.Load()
	}
	d := m.lock()
	defer d.mu.Unlock()
	for _, v := range d.variants {
		if v.variant == key {
			return v.frame
		}
	}
	return nil
}

func (m *memo) keep(key variant, f *frame.Frame) *frame.Frame {
	if key == (variant{}) {
		m.plain.Store(f)
		return f
	}
	d := m.lock()
	defer d.mu.Unlock()
	if len(d.variants) < maxVariants {
		d.variants = append(d.variants, variantFrame{key, f})
	}
	return f
}

func (m *memo) change(e *event.Event) *change {
	d := m.lock()
	defer d.mu.Unlock()
	if d.change == nil {
		d.change = parseChange(string(e.Data))
	}
	return d.change
}

// decoded is a message after one transformer.
type decoded struct {
	transformer string
	data        []byte
	format      pubsub.Format
	failed      bool

	split sync.Once
	doc   *filter.Doc
}

func (m *memo) decoded(maker *Maker, e *event.Event, transformer string) *decoded {
	all := m.lock()
	defer all.mu.Unlock()
	for _, d := range all.decodeds {
		if d.transformer == transformer {
			return d
		}
	}
	d := &decoded{transformer: transformer, data: e.Data, format: e.Format}
	if transformer != "" {
		var err error
		d.format = pubsub.JSON
		d.data, err = maker.Transformers.Decode(transformer, e.Data)
		if err != nil {
			d.failed = true
			maker.Undecodable(e, transformer, err)
		}
	}
	all.decodeds = append(all.decodeds, d)
	return d
}

// object returns nil if the data is no object.
func (d *decoded) object() *filter.Doc {
	d.split.Do(func() {
		if d.format == pubsub.JSON && !d.failed {
			d.doc = filter.NewDoc(jsonx.Members(string(d.data)))
		}
	})
	return d.doc
}
