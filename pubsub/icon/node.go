package icon

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"

	"github.com/ratatosk-gateway/ratatosk/internal/channelname/iconname"
)

const (
	defaultNetwork = "icon_dex"
	maxAnswer      = 64 << 20 // bytes, for a block or a frame

	codeInvalidParams  = -32602 // a bad filter, or a pruned height
	codeTooManyStreams = -31005
)

// A node is a client of ICON's API. Its errors name only the host, because providers
// put API keys in the other parts of a URL.
type node struct {
	rpc, streams *url.URL
	client       *http.Client
}

// A refusal is an error that the node sent.
type refusal struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

func (r *refusal) Error() string {
	return fmt.Sprintf("the node answered %d %.200q", r.Code, r.Message)
}

func refusedWith(err error, code int) bool {
	r, ok := errors.AsType[*refusal](err)
	return ok && r.Code == code
}

var (
	schemes      = map[string]string{"http": "http", "https": "https", "ws": "http", "wss": "https"}
	errNoNetwork = errors.New("the node has no such network")
)

func newNode(raw string) (*node, error) {
	malformed := errors.New("the URL must be a node's, such as https://node.example or http://127.0.0.1:9080/api/v3/icon_dex; there is no default node")
	u, err := url.Parse(raw)
	if err != nil || schemes[u.Scheme] == "" || u.Hostname() == "" || strings.Contains(u.EscapedPath()+u.RawQuery+u.Fragment, "@") {
		return nil, malformed
	}
	base, network, _ := strings.Cut(strings.TrimRight(u.Path, "/")+"/", "/api/v3/")
	network = cmp.Or(strings.TrimSuffix(network, "/"), defaultNetwork)
	if strings.Contains(network, "/") {
		return nil, malformed
	}
	u.Scheme = schemes[u.Scheme]
	u.Path = strings.TrimSuffix(base, "/") + "/api/v3"
	u.RawPath = ""
	u.Fragment = ""
	streams := *u
	streams.Path += "/" + network
	n := &node{rpc: u, streams: &streams, client: &http.Client{Transport: &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		TLSHandshakeTimeout: 10 * time.Second,
		IdleConnTimeout:     time.Minute,
	}}}
	if network != defaultNetwork {
		// Unless the path names the network, a node with several chains answers for its default chain.
		n.rpc = n.streams
	}
	return n, nil
}

// tip returns the height of the last block.
func (n *node) tip(ctx context.Context) (int64, error) {
	const call = `{"jsonrpc":"2.0","id":1,"method":"icx_getLastBlock"}`
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, n.rpc.String(), strings.NewReader(call))
	if err != nil {
		return 0, n.failure(err)
	}
	req.Header.Set("Content-Type", "application/json")
	// A nil header is not sent, but lets net/http retry the POST on a connection that closed while idle.
	req.Header["Idempotency-Key"] = nil
	resp, err := n.client.Do(req)
	if err != nil {
		return 0, n.failure(err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxAnswer))
	if err != nil {
		return 0, n.failure(err)
	}
	var answer struct {
		Result struct{ Height *int64 }
		Error  *refusal
	}
	err = json.Unmarshal(body, &answer)
	switch {
	case err == nil && answer.Error != nil:
		return 0, n.failure(answer.Error)
	case err == nil && answer.Result.Height != nil:
		return *answer.Result.Height, nil
	case resp.StatusCode == http.StatusNotFound && n.rpc == n.streams:
		return 0, n.failure(errNoNetwork)
	default:
		return 0, n.failure(fmt.Errorf("icx_getLastBlock gave HTTP %d and no block", resp.StatusCode))
	}
}

// open returns a stream that the node has accepted, and whose first frame is for the given height.
func (n *node) open(ctx context.Context, name iconname.Name, height int64) (*websocket.Conn, error) {
	//nolint:bodyclose // The library owns the body.
	c, resp, err := websocket.Dial(ctx, n.streams.JoinPath(name.Source).String(), &websocket.DialOptions{HTTPClient: n.client})
	if err != nil {
		if resp != nil && resp.StatusCode == http.StatusNotFound {
			err = errNoNetwork
		}
		return nil, n.failure(err)
	}
	c.SetReadLimit(maxAnswer)
	if err := subscribe(ctx, c, newRequest(name, height)); err != nil {
		closeNow(c)
		return nil, n.failure(err)
	}
	return c, nil
}

// subscribe sends a stream's request, and waits until the node accepts or refuses it.
func subscribe(ctx context.Context, c *websocket.Conn, r request) error {
	if err := wsjson.Write(ctx, c, r); err != nil {
		return err
	}
	var answer refusal
	if err := wsjson.Read(ctx, c, &answer); err != nil {
		return err
	}
	if answer.Code != 0 {
		return &answer
	}
	return nil
}

// closeNow skips the closing handshake, which would block on a silent node.
func closeNow(c *websocket.Conn) { _ = c.CloseNow() }

// failure names the node's host in err, and removes the full URL that a url.Error quotes.
func (n *node) failure(err error) error {
	if e, ok := errors.AsType[*url.Error](err); ok {
		err = e.Err
	}
	return fmt.Errorf("icon: %s: %w", n.rpc.Host, err)
}

type request struct {
	Height           quantity          `json:"height"`
	Logs             quantity          `json:"logs,omitzero"`
	ProgressInterval quantity          `json:"progressInterval,omitzero"`
	Filters          []iconname.Filter `json:"eventFilters,omitempty"`
	*iconname.Filter
}

func newRequest(name iconname.Name, height int64) request {
	r := request{Height: quantity(height), Filters: name.Filters}
	if len(name.Filters) > 0 {
		r.Logs = 1
	}
	if name.Source == iconname.Event {
		// A progress frame after every block shows at once that the block's logs are complete.
		// It also tells a quiet stream from a dead one.
		r.ProgressInterval = 1
		if len(name.Filters) == 1 {
			r.Filter = &name.Filters[0]
			r.Filters = nil
		}
	}
	return r
}
