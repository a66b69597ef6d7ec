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
	var down, full bool
	n.locked(func() {
		if down, full = n.down, len(n.streams) >= n.maxStreams; !down {
			n.streams[s] = struct{}{}
			n.running.Add(1)
		}
	})
	if down {
		return
	}
	defer n.running.Done()
	defer n.locked(func() { delete(n.streams, s) })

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
	interval, reported := iconNumber(req.ProgressInterval), 0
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
			frames, reported = append(frames, iconFrame{"progress": iconHex(height)}), height
		}
		for _, f := range frames {
			if wsjson.Write(ctx, c, f) != nil {
				return
			}
		}
	}
}

// admit reads a request and returns the first frame.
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

// await waits for the block at height, and returns the transactions that it reports: its parent's.
func (n *ICON) await(ctx context.Context, height int) (txs []ICONTx, ok bool) {
	for {
		var grown chan struct{}
		n.locked(func() {
			if grown, ok = n.grown, height < len(n.blocks); ok && height > 0 {
				txs = n.blocks[height-1]
			}
		})
		if ok {
			return txs, true
		}
		select {
		case <-grown:
		case <-ctx.Done():
			return nil, false
		}
	}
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
	indexes, events, logs := make([][]any, len(r.Filters)), make([][]any, len(r.Filters)), make([][]any, len(r.Filters))
	for f, filter := range r.Filters {
		indexes[f], events[f], logs[f] = []any{}, []any{}, []any{}
		for i, tx := range txs {
			if e, l := tx.match(filter); e != nil {
				indexes[f], events[f], logs[f] = append(indexes[f], iconHex(i)), append(events[f], e), append(logs[f], l)
				frame["indexes"], frame["events"] = indexes, events
				if r.Logs == "0x1" {
					frame["logs"] = logs
				}
			}
		}
	}
	return frame
}

// match returns the logs that pass any filter, and their places in the transaction.
func (tx ICONTx) match(filters ...iconFilter) (events []string, logs []ICONLog) {
	for i, log := range tx {
		if slices.ContainsFunc(filters, func(f iconFilter) bool {
			return f.Event == log.Indexed[0] && (f.Addr == "" || f.Addr == log.Address) &&
				iconValuesMatch(f.Indexed, log.Indexed[1:]) && iconValuesMatch(f.Data, log.Data)
		}) {
			events, logs = append(events, iconHex(i)), append(logs, log)
		}
	}
	return events, logs
}

func iconValuesMatch(want, got []any) bool {
	return len(want) <= len(got) &&
		slices.EqualFunc(want, got[:len(want)], func(w, g any) bool { return w == nil || w == g })
}

func iconHex(n int) string { return fmt.Sprintf("%#x", n) }

// iconNumber reads hex. What is left out is 0, as on a real node.
func iconNumber(hex string) int {
	n, _ := strconv.ParseInt(strings.TrimPrefix(hex, "0x"), 16, 0)
	return int(n)
}
