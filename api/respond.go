package api

import (
	"cmp"
	"encoding/json"
	"net/http"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const jsonType = "application/json"

// responderError is the code of a 502: the request worked, and its responder said no.
const responderError pubsub.Code = "responder_error"

// statuses has the codes whose status is not 400.
var statuses = map[pubsub.Code]int{
	pubsub.Unauthorized:   http.StatusUnauthorized,
	pubsub.Forbidden:      http.StatusForbidden,
	pubsub.NotFound:       http.StatusNotFound,
	pubsub.TooLarge:       http.StatusRequestEntityTooLarge,
	pubsub.InvalidMessage: http.StatusUnprocessableEntity,
	pubsub.RateLimited:    http.StatusTooManyRequests,
	pubsub.Unavailable:    http.StatusServiceUnavailable,
	pubsub.NoResponder:    http.StatusServiceUnavailable,
	pubsub.Timeout:        http.StatusGatewayTimeout,
}

func refuse(w http.ResponseWriter, err error) {
	writeProblem(w, cmp.Or(statuses[pubsub.CodeOf(err)], http.StatusBadRequest), err, nil)
}

func writeProblem(w http.ResponseWriter, status int, err error, cause json.RawMessage) {
	body, _ := jsonx.Marshal(struct { // It holds only strings and valid JSON.
		Title   string          `json:"title"`
		Status  int             `json:"status"`
		Code    pubsub.Code     `json:"code"`
		Detail  string          `json:"detail"`
		Message string          `json:"message"`
		Error   json.RawMessage `json:"error,omitempty"`
	}{http.StatusText(status), status, pubsub.CodeOf(err), err.Error(), err.Error(), cause})
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	write(w, status, "application/problem+json", append(body, '\n'))
}

func write(w http.ResponseWriter, status int, contentType string, body []byte) {
	w.Header()["Content-Type"] = []string{contentType}
	w.WriteHeader(status)
	_, _ = w.Write(body) // If the client has gone, there is nobody to tell.
}

func (c *call) reply(contentType string, body []byte) error {
	write(c.w, http.StatusOK, contentType, body)
	return nil
}

// replyJSON answers 200 with v, unless err is set.
func (c *call) replyJSON(v any, err error) error {
	if err != nil {
		return err
	}
	body, err := jsonx.Marshal(v)
	if err != nil {
		return err
	}
	c.w.Header().Set("Cache-Control", "no-store")
	c.w.Header().Set("X-Content-Type-Options", "nosniff")
	return c.reply(jsonType, append(body, '\n'))
}

// replyDone answers 204, unless err is set.
func (c *call) replyDone(err error) error {
	if err == nil {
		c.w.WriteHeader(http.StatusNoContent)
	}
	return err
}
