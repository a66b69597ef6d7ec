package group

import (
	"net/http"
	"testing"
)

// SendWebhooksTo gives every webhook's requests to a transport until the test ends. Call it before a gateway starts.
func SendWebhooksTo(t *testing.T, transport http.RoundTripper) {
	before := hookClient.Transport
	hookClient.Transport = transport
	t.Cleanup(func() { hookClient.Transport = before })
}
