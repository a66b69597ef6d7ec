package pubsub

import (
	"slices"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/channelname/iconname"
	"github.com/ratatosk-gateway/ratatosk/internal/channelname/tablename"
)

// maxNotifyName is Postgres's limit on identifiers. It would cut a longer one short.
const maxNotifyName = 63

var systemNames = []string{"connections", "deadletter", "invalid"}

// canonicalName checks a name by its adapter's rules and spells it the one way.
func canonicalName(adapter, name string) (string, error) {
	var err error
	switch adapter {
	case "cdc":
		name, err = tablename.Canonical(name)
	case "icon":
		name, err = iconname.Canonical(name)
	case "postgres":
		if len(name) > maxNotifyName {
			return "", Errorf(InvalidChannel, "a NOTIFY channel's name may have %d bytes, and this one has %d", maxNotifyName, len(name))
		}
	case "rabbitmq":
		if !strings.Contains(name, "/") {
			return "", Errorf(InvalidChannel, "a RabbitMQ channel is exchange/routing key, such as rabbitmq:amq.topic/*.error; %.80q has no /", name)
		}
	case "system":
		prefix, pattern := strings.CutSuffix(name, "*")
		if !slices.ContainsFunc(systemNames, func(s string) bool { return s == name || pattern && strings.HasPrefix(s, prefix) }) {
			return "", Errorf(InvalidChannel, "there is no system channel %.80q; there are %s", name, strings.Join(systemNames, ", "))
		}
	}
	if err != nil {
		return "", Errorf(InvalidChannel, "%v", err)
	}
	return name, nil
}
