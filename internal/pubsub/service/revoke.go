package service

import (
	"context"
	"time"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

var errRevoked = &pubsub.Error{Code: pubsub.Unauthorized, Message: "the token has been revoked; get a new one"}

// A revocation refuses one token by its jti, or a sub's tokens that were issued up to a time.
type revocation struct {
	Claim string    `json:"claim"`
	Value string    `json:"value"`
	At    time.Time `json:"at"`
}

// Revoke stores a revocation of a sub or a jti, which every node then acts on.
func (g *Gate) Revoke(ctx context.Context, caller *auth.Caller, sub, jti string) error {
	if err := g.Manage(caller); err != nil {
		return err
	}
	if (sub == "") == (jti == "") {
		return pubsub.Errorf(pubsub.BadRequest, `give "sub" to revoke a user's tokens so far, or "jti" to revoke one token, but not both`)
	}
	r := revocation{Claim: "sub", Value: sub, At: time.Now()}
	if jti != "" {
		r.Claim, r.Value = "jti", jti
	}
	return g.revocations.Put(ctx, r, r.Claim, r.Value)
}

func (g *Gate) revoked(caller *auth.Caller) bool {
	if caller.TokenID != "" {
		if r, _ := g.revocations.Get("jti", caller.TokenID); r != nil {
			return true
		}
	}
	if caller.Subject == "" {
		return false
	}
	r, _ := g.revocations.Get("sub", caller.Subject)
	return r != nil && !caller.IssuedAt.After(r.At)
}

func (g *Gate) revocationAdded(_, r *revocation) {
	if r == nil {
		return
	}
	for _, c := range g.connections() {
		caller := c.caller.Load()
		if caller != nil && (caller.Subject == r.Value || caller.TokenID == r.Value) && g.revoked(caller) {
			c.End(CloseRevoked, errRevoked)
		}
	}
}
