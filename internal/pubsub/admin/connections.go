package admin

import (
	"context"
	"slices"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/service"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Every node serves these at its id.
const (
	connectionsMethod cluster.Method[Paging, []service.ConnInfo] = "connections"
	disconnectMethod  cluster.Method[string, bool]               = "disconnect"
)

// Connections lists who is connected, to any node.
func (a *Admin) Connections(ctx context.Context, caller *auth.Caller, p Paging) (_ []service.ConnInfo, next string, _ error) {
	if err := Authorize(caller); err != nil {
		return nil, "", err
	}
	lists, _ := connectionsMethod.CallAll(ctx, a.Node, p.oneMore())
	infos, next := page(slices.Concat(lists...), p, func(c service.ConnInfo) string { return c.ID })
	return infos, next, nil
}

func (a *Admin) localConnections(_ context.Context, p Paging) ([]service.ConnInfo, error) {
	conns, _ := page(a.Service.Clients(p.Match), p, func(c *service.Conn) string { return c.ID })
	infos := make([]service.ConnInfo, len(conns))
	for i, c := range conns {
		infos[i] = c.Info()
	}
	return infos, nil
}

// Disconnect ends a connection, on whichever node it is.
func (a *Admin) Disconnect(ctx context.Context, caller *auth.Caller, id string) error {
	if err := Authorize(caller); err != nil {
		return err
	}
	found, complete := disconnectMethod.CallAll(ctx, a.Node, id)
	switch {
	case slices.Contains(found, true):
		return nil
	case !complete:
		return pubsub.Errorf(pubsub.Unavailable, "a gateway node did not answer; try again")
	default:
		return pubsub.Errorf(pubsub.NotFound, "there is no connection %.60q; GET /v1/connections lists them", id)
	}
}

func (a *Admin) localDisconnect(_ context.Context, id string) (bool, error) {
	return a.Service.Disconnect(id), nil
}
