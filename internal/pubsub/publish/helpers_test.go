package publish_test

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/service"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// start starts a gateway with a Redis, the transformer "words", and a message limit of 100 bytes.
func start(t *testing.T) (*memgateway.Node, *memgateway.Broker) {
	broker := memgateway.NewBroker()
	return memgateway.Start(t, memgateway.WithBroker("redis", broker), func(c *memgateway.Config) {
		c.Transformers = map[string]pubsub.Transformer{"words": words{}}
		c.Limits.MessageSize = 100
	}), broker
}

// words is a transformer between a payload such as `a b` and the list of its words.
type words struct{}

func (words) Decode(payload []byte) (json.RawMessage, error) {
	if len(payload) == 0 {
		return nil, errors.New("there are no words")
	}
	return json.Marshal(strings.Fields(string(payload)))
}

func (words) Encode(data json.RawMessage) ([]byte, error) {
	var list []string
	err := json.Unmarshal(data, &list)
	return []byte(strings.Join(list, " ")), err
}

// define stores a definition that is given as JSON.
func define(t *testing.T, n *memgateway.Node, channel, definition string) {
	t.Helper()
	var d channeldef.Definition
	want.NoError(t, json.Unmarshal([]byte(definition), &d))
	want.Must(n.Admin.Define(t.Context(), memgateway.Operator, channel, d))
}

// send publishes an input to a channel as the operator, and waits for the outcome.
func send(t *testing.T, n *memgateway.Node, channel string, in service.Input) error {
	in.Channel.Text = channel
	receipt, err := n.Service.Publish(t.Context(), memgateway.Operator, in)
	if err == nil {
		_, err = receipt.Wait(t.Context())
	}
	return err
}

func asJSON(data string) service.Input { return service.Input{Data: []byte(data), Format: pubsub.JSON} }
func asText(data string) service.Input { return service.Input{Data: []byte(data), Format: pubsub.Text} }

// replay subscribes to all that the log has of a channel.
func replay(n *memgateway.Node, channel string) *memgateway.Client {
	return n.Subscribe(channel, `"since":"oldest"`)
}
