package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"strings"
	"time"
)

var httpClient = &http.Client{Timeout: time.Minute, Transport: &http.Transport{}}

// fetch makes a request and returns the body. Any status but 200 is an error.
func fetch(ctx context.Context, method string, addr netip.AddrPort, path, body string) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://"+addr.String()+path, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	resp, err := httpClient.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s: %s: %.500s", method, path, resp.Status, answer)
	}
	return answer, err
}

func messagesPath(channel string) string { return "/v1/channels/" + channel + "/messages" }

// A page is one answer to a request for a channel's history.
type page struct {
	Messages []json.RawMessage
	Cursor   string
	Gap      bool
}

// history reads a channel of the gateway. For a channel that was never published to, the cursor is the log's end.
func (t *trial) history(s *server, channel, since string) (p page, err error) {
	answer, err := fetch(t.ctx, http.MethodGet, s.http, messagesPath(channel)+"?since="+since, "")
	if err == nil {
		err = json.Unmarshal(answer, &p)
	}
	return p, err
}

// now returns the cursor of the end of the gateway's log.
func (t *trial) now(s *server) (string, error) {
	p, err := t.history(s, "unused", "oldest")
	return p.Cursor, err
}

// store publishes n messages to the gateway in batches, to set a scenario up.
func (t *trial) store(s *server, n int, data string, channel func(i int) string) error {
	const batch = 1000
	for from := 0; from < n; from += batch {
		var messages []string
		for i := from; i < min(n, from+batch); i++ {
			messages = append(messages, `{"channel":"`+channel(i)+`","data":`+data+`}`)
		}
		answer, err := fetch(t.ctx, http.MethodPost, s.http, "/v1/messages", `{"messages":[`+strings.Join(messages, ",")+`]}`)
		if err != nil {
			return err
		}
		if _, refusal, refused := strings.Cut(string(answer), `"error":`); refused {
			return errors.New("a message was refused: " + refusal[:min(len(refusal), 300)])
		}
	}
	return nil
}
