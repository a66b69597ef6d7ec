package harness

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"net/http"
)

// Events is a stream of Server-Sent Events.
type Events struct {
	Stream
	Header http.Header
	// LastID is what EventSource would send if it reconnected now.
	LastID string
	// Close drops the connection.
	Close func()
}

// Events opens /v1/events with a query, and with Last-Event-ID unless that is empty.
func (g *Gateway) Events(query, lastID string) *Events {
	g.t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	g.t.Cleanup(cancel)
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, g.URL+"/v1/events?"+query, nil)
	if err != nil {
		g.t.Fatal(err)
	}
	if lastID != "" {
		req.Header.Set("Last-Event-ID", lastID)
	}
	if g.Key != "" && !req.URL.Query().Has("token") {
		req.Header.Set("Authorization", "Bearer "+g.Key)
	}
	resp, err := client.Transport.RoundTrip(req) //nolint:bodyclose // Ending the context closes the body.
	if err != nil {
		g.t.Fatal(err)
	}
	if resp.StatusCode != http.StatusOK {
		body, _ := io.ReadAll(resp.Body)
		g.t.Fatalf("GET /v1/events?%s: %d %s", query, resp.StatusCode, body)
	}
	e := &Events{Header: resp.Header, LastID: lastID, Close: cancel}
	lines := bufio.NewReader(resp.Body)
	e.Stream = Stream{t: g.t, read: func(ctx context.Context) (data []byte, err error) {
		defer context.AfterFunc(ctx, cancel)()
		for {
			line, err := lines.ReadBytes('\n')
			field, value, _ := bytes.Cut(bytes.TrimSuffix(line, []byte("\n")), []byte(": "))
			switch {
			case err != nil || len(field) == 0: // An empty line ends the event.
				return data, err
			case string(field) == "id":
				e.LastID = string(value)
			case string(field) == "data" && data == nil:
				data = value
			default:
				g.t.Errorf("the stream has the line %.200q", line)
			}
		}
	}}
	return e
}
