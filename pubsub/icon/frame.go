package icon

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/channelname/iconname"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A quantity is a number that the node writes in hex.
type quantity int64

func (q quantity) MarshalText() ([]byte, error) { return fmt.Appendf(nil, "%#x", int64(q)), nil }

func (q *quantity) UnmarshalText(text []byte) error {
	digits, ok := strings.CutPrefix(string(text), "0x")
	n, err := strconv.ParseUint(digits, 16, 62)
	if !ok || err != nil {
		return fmt.Errorf("%.40q is no hex number", text)
	}
	*q = quantity(n)
	return nil
}

// A frame is one parsed message of a block stream or an event stream.
type frame struct {
	height   int64
	messages []pubsub.Message
	complete bool // Nothing more will come for this height.
}

// A contractLog is what ICON calls an event log: a record that a contract emits in a transaction.
type contractLog struct {
	Address string    `json:"scoreAddress"`
	Indexed []*string `json:"indexed"`
	Data    []*string `json:"data"`
}

var errShape = errors.New("a frame lacks its height or the logs that were asked for; the node may be too old")

// parseFrame reads a frame of the named stream. The frame at height H reports the
// transactions of block H − 1, so its logs come before its tick.
func parseFrame(name iconname.Name, raw []byte) (frame, error) {
	var head struct {
		refusal
		Height, Progress *quantity
		Hash             string
	}
	err := json.Unmarshal(raw, &head)
	switch {
	case err != nil:
		return frame{}, err
	case head.Code != 0:
		return frame{}, &head.refusal
	case head.Progress != nil && name.Source == iconname.Event:
		return frame{height: int64(*head.Progress), complete: true}, nil
	case head.Height == nil:
		return frame{}, errShape
	}

	f := frame{height: int64(*head.Height)}
	readLogs := transactionLogs
	if name.Source == iconname.Block {
		f.complete = true
		readLogs = blockLogs
	}
	logs, err := readLogs(raw)
	if err != nil {
		return frame{}, err
	}
	var values []any
	// The frame at from_height holds the logs of the block before, which were not asked for.
	if name.FromHeight == nil || f.height > *name.FromHeight {
		for _, l := range logs {
			if len(l.Indexed) == 0 || l.Indexed[0] == nil {
				return frame{}, errShape
			}
			values = append(values, l.typed(f.height-1))
		}
	}
	if name.Source == iconname.Block {
		values = append(values, tick{Type: "tick", Height: f.height, Hash: head.Hash})
	}
	for _, v := range values {
		data, err := json.Marshal(v)
		if err != nil {
			return frame{}, err
		}
		f.messages = append(f.messages, pubsub.Message{Data: data, Format: pubsub.JSON})
	}
	return f, nil
}

// transactionLogs returns the logs in a frame of an event stream, which covers one transaction.
func transactionLogs(raw []byte) ([]contractLog, error) {
	var f struct {
		Events []quantity
		Logs   []contractLog
	}
	if err := json.Unmarshal(raw, &f); err != nil {
		return nil, err
	}
	if len(f.Logs) != len(f.Events) {
		return nil, errShape
	}
	return f.Logs, nil
}

// blockLogs returns a block's logs in the chain's order, once each. The node lists
// them by filter and then by transaction, so a log that matches two filters comes twice.
func blockLogs(raw []byte) ([]contractLog, error) {
	var f struct {
		Indexes [][]quantity
		Events  [][][]quantity
		Logs    [][][]contractLog
	}
	if err := json.Unmarshal(raw, &f); err != nil {
		return nil, err
	}
	type placed struct {
		tx, event quantity
		entry     contractLog
	}
	var all []placed
	if len(f.Events) != len(f.Indexes) || len(f.Logs) != len(f.Indexes) {
		return nil, errShape
	}
	for filter, txs := range f.Indexes {
		events := f.Events[filter]
		logs := f.Logs[filter]
		if len(events) != len(txs) || len(logs) != len(txs) {
			return nil, errShape
		}
		for i, tx := range txs {
			if len(logs[i]) != len(events[i]) {
				return nil, errShape
			}
			for j, event := range events[i] {
				all = append(all, placed{tx, event, logs[i][j]})
			}
		}
	}
	order := func(a, b placed) int { return cmp.Or(cmp.Compare(a.tx, b.tx), cmp.Compare(a.event, b.event)) }
	slices.SortFunc(all, order)
	var logs []contractLog
	for _, p := range slices.CompactFunc(all, func(a, b placed) bool { return order(a, b) == 0 }) {
		logs = append(logs, p.entry)
	}
	return logs, nil
}

type tick struct {
	Type   string `json:"type"`
	Height int64  `json:"height"`
	Hash   string `json:"hash"`
}

type typedLog struct {
	Type    string `json:"type"`
	Height  int64  `json:"height"`
	Header  string `json:"header"`
	Name    string `json:"name"`
	Address string `json:"score_address"`
	Indexed []any  `json:"indexed"`
	Data    []any  `json:"data"`
}

// typed converts the log's values to the types in its signature. Values that the
// signature does not cover stay strings, because a malformed log must not stop the stream.
func (l contractLog) typed(height int64) typedLog {
	header := *l.Indexed[0]
	name, _, _ := strings.Cut(header, "(")
	sig, _ := iconname.ParseSignature(header)
	wire := slices.Concat(l.Indexed[1:], l.Data)
	values := make([]any, len(wire))
	for i, v := range wire {
		switch {
		case v == nil:
		case i < len(sig.Types):
			values[i] = sig.Types[i].Value(*v)
		default:
			values[i] = *v
		}
	}
	split := len(l.Indexed) - 1
	return typedLog{Type: "log", Height: height, Header: header, Name: name, Address: l.Address, Indexed: values[:split], Data: values[split:]}
}
