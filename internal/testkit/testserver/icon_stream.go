package testserver

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"
)

type iconStream struct {
	cancel  context.CancelFunc
	stalled atomic.Bool
}

type iconFrame = map[string]any

type iconFilter struct {
	Event   string `json:"event"`
	Addr    string `json:"addr"`
	Indexed []any  `json:"indexed"`
	Data    []any  `json:"data"`
}

type iconBlockRequest struct {
	Height  string       `json:"height"`
	Logs    string       `json:"logs"`
	Filters []iconFilter `json:"eventFilters"`
}

type iconRequest struct {
	iconBlockRequest
	iconFilter
	ProgressInterval string `json:"progressInterval"`
}

func (n *ICON) serveStream(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	s := &iconStream{cancel: cancel}
	added, full := n.addStream(s)
	if !added {
		return
	}
	defer n.removeStream(s)

	c, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	defer c.CloseNow() //nolint:errcheck // The client may have gone.
	_, raw, err := c.Read(ctx)
	if err != nil {
		return
	}
	events := path.Base(r.URL.Path) == "event"
	req, answer := n.admit(raw, events, full)
	if wsjson.Write(ctx, c, answer) != nil || answer["code"] != 0 {
		return
	}

	ctx = c.CloseRead(ctx)
	interval := iconNumber(req.ProgressInterval)
	reported := 0 // the height of the last progress frame
	for height := iconNumber(req.Height); ; height++ {
		txs, ok := n.await(ctx, height)
		if !ok {
			return
		}
		if s.stalled.Load() {
			continue
		}
		var frames []iconFrame
		if events {
			frames = req.eventFrames(height, n.Hash(height), txs)
		} else {
			frames = append(frames, req.blockFrame(height, n.Hash(height), txs))
		}
		if interval > 0 && (reported == 0 || frames != nil || height-reported >= interval) {
			frames = append(frames, iconFrame{"progress": iconHex(height)})
			reported = height
		}
		for _, f := range frames {
			if wsjson.Write(ctx, c, f) != nil {
				return
			}
		}
	}
}

// addStream records a stream unless the node is down. It also reports whether the node was
// full, in which case the stream is refused once its request has been read.
func (n *ICON) addStream(s *iconStream) (added, full bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.down {
		return false, false
	}
	full = len(n.streams) >= n.maxStreams
	n.streams[s] = struct{}{}
	return true, full
}

func (n *ICON) removeStream(s *iconStream) {
	n.locked(func() { delete(n.streams, s) })
	n.changed.Broadcast()
}

// admit parses a request, and returns it with the frame that accepts or refuses it.
func (n *ICON) admit(raw []byte, events, full bool) (req iconRequest, answer iconFrame) {
	var into any = &req.iconBlockRequest
	if events {
		into = &req
	}
	d := json.NewDecoder(bytes.NewReader(raw))
	d.DisallowUnknownFields()
	if d.Decode(into) != nil {
		return req, iconFrame{"code": -32700, "message": "bad event request"}
	}
	if events && req.Filters == nil {
		req.Filters = []iconFilter{req.iconFilter}
	}
	var oldest int
	n.locked(func() { oldest = n.oldest })
	switch {
	case full:
		return req, iconFrame{"code": -31005, "message": "too many streams"}
	case slices.ContainsFunc(req.Filters, func(f iconFilter) bool { return !strings.HasSuffix(f.Event, ")") }),
		iconNumber(req.Height) < oldest:
		return req, iconFrame{"code": -32602, "message": "bad event request parameter"}
	}
	return req, iconFrame{"code": 0}
}

// await blocks until the block at height is mined, and returns the transactions that the
// block reports. Those are the transactions of the block before it.
func (n *ICON) await(ctx context.Context, height int) (txs []ICONTx, ok bool) {
	err := n.changed.Until(ctx, func() bool {
		n.mu.Lock()
		defer n.mu.Unlock()
		mined := height < len(n.blocks)
		if mined && height > 0 {
			txs = n.blocks[height-1]
		}
		return mined
	})
	return txs, err == nil
}

func (r iconRequest) eventFrames(height int, hash string, txs []ICONTx) (frames []iconFrame) {
	for i, tx := range txs {
		if events, logs := tx.match(r.Filters...); events != nil {
			f := iconFrame{"hash": hash, "height": iconHex(height), "index": iconHex(i), "events": events}
			if r.Logs == "0x1" {
				f["logs"] = logs
			}
			frames = append(frames, f)
		}
	}
	return frames
}

func (r iconRequest) blockFrame(height int, hash string, txs []ICONTx) iconFrame {
	frame := iconFrame{"hash": hash, "height": iconHex(height)}
	// Each of these has a list for every filter, with an item for every transaction that matches.
	var indexes, events, logs [][]any
	anyMatch := false
	for f, filter := range r.Filters {
		indexes = append(indexes, []any{})
		events = append(events, []any{})
		logs = append(logs, []any{})
		for i, tx := range txs {
			if txEvents, txLogs := tx.match(filter); txEvents != nil {
				anyMatch = true
				indexes[f] = append(indexes[f], iconHex(i))
				events[f] = append(events[f], txEvents)
				logs[f] = append(logs[f], txLogs)
			}
		}
	}
	if !anyMatch {
		return frame
	}
	frame["indexes"] = indexes
	frame["events"] = events
	if r.Logs == "0x1" {
		frame["logs"] = logs
	}
	return frame
}

// match returns the logs that pass any filter, and their places in the transaction.
func (tx ICONTx) match(filters ...iconFilter) (events []string, logs []ICONLog) {
	for i, emitted := range tx {
		if slices.ContainsFunc(filters, emitted.passes) {
			events = append(events, iconHex(i))
			logs = append(logs, emitted)
		}
	}
	return events, logs
}

func (l ICONLog) passes(f iconFilter) bool {
	addressMatches := f.Addr == "" || f.Addr == l.Address
	return f.Event == l.Indexed[0] && addressMatches && iconValuesMatch(f.Indexed, l.Indexed[1:]) && iconValuesMatch(f.Data, l.Data)
}

func iconValuesMatch(want, got []any) bool {
	return len(want) <= len(got) &&
		slices.EqualFunc(want, got[:len(want)], func(w, g any) bool { return w == nil || w == g })
}

func iconHex(n int) string { return fmt.Sprintf("%#x", n) }

// iconNumber reads hex. A missing number is 0, as on a real node.
func iconNumber(hex string) int {
	n, _ := strconv.ParseInt(strings.TrimPrefix(hex, "0x"), 16, 0)
	return int(n)
}
