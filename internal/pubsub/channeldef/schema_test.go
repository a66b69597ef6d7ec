package channeldef_test

import (
	"os"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func withSchema(text string) channeldef.Definition {
	return channeldef.Definition{Schema: []byte(text)}
}

func TestAnInvalidMessageIsToldAllItsFaultsOnOneLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t)
		put(t, c, "jobs:*", withSchema(`{"required":["id"],"properties":{"n":{"$ref":"#/$defs/count"}},"$defs":{"count":{"type":"integer"}}}`))
		entry := c.For(channel("jobs:1"))
		want.Equal(t, "it has a schema", entry.HasSchema(), true)
		want.NoError(t, entry.Validate([]byte(`{"id":1,"n":2}`)))
		err := entry.Validate([]byte(`{"n":"two"}`))
		for _, text := range []string{"schema of jobs:*", "missing property 'id'", "want integer"} {
			want.Refusal(t, err, pubsub.InvalidMessage, text)
		}
		want.Equal(t, "the error has several lines", strings.Contains(err.Error(), "\n"), false)
	})
}

func TestWithoutASchemaEveryMessageIsValid(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t)
		put(t, c, "null", withSchema("null"))
		for _, name := range []string{"null", "undefined"} {
			want.Equal(t, name+" has a schema", c.For(channel(name)).HasSchema(), false)
			want.NoError(t, c.For(channel(name)).Validate([]byte("1e999999")))
		}
	})
}

func TestASchemaThatCannotBeUsedLeavesTheOldOneInPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t)
		put(t, c, "jobs", withSchema(`{"type":"object"}`))
		want.Refusal(t, tryPut(t, c, "jobs", withSchema(`{"type":"thing"}`)), pubsub.BadRequest, "schema cannot be used")
		want.Equal(t, "the schema", string(c.Get("jobs").Schema), `{"type":"object"}`)
	})
}

func TestASchemaCannotMakeTheGatewayReadAFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := t.TempDir() + "/schema.json"
		want.NoError(t, os.WriteFile(path, []byte(`{"type":"object"}`), 0o600))
		err := tryPut(t, start(t), "jobs", withSchema(`{"$ref":"file://`+path+`"}`))
		want.Refusal(t, err, pubsub.BadRequest, "remote references are not followed")
	})
}

func TestANumberTooLongToWriteOutIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t)
		put(t, c, "jobs", withSchema(`{"minimum":0}`))
		want.NoError(t, c.Get("jobs").Validate([]byte(`[1e1000,{"a":"1e9999"}]`)))
		for _, data := range []string{"1e1001", "1E-1001", `{"a":[0,1e999999]}`, "1e99999999999999999999", strings.Repeat("1", 1001)} {
			want.Refusal(t, c.Get("jobs").Validate([]byte(data)), pubsub.InvalidMessage, "1000 digits")
		}
	})
}
