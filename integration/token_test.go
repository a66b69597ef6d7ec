package integration

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	h "github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
)

func sign(method jwt.SigningMethod, key any, kid string, claims obj) string {
	all := jwt.MapClaims{"exp": time.Now().Add(time.Hour).Unix(), "grants": []obj{{"channel": "c", "allow": rights}}}
	maps.Copy(all, claims)
	token := jwt.NewWithClaims(method, all)
	token.Header["kid"] = kid
	return must(token.SignedString(key))
}

func statusAs(g *h.Gateway, token string) int {
	return must(g.Try(req{Method: "GET", Path: "/v1/channels/c/messages", As: token})).Status
}

func TestTokensByPublicKey(t *testing.T) {
	t.Parallel()
	_, edKey, _ := ed25519.GenerateKey(rand.Reader)
	keys := map[jwt.SigningMethod]crypto.Signer{
		jwt.SigningMethodRS256: must(rsa.GenerateKey(rand.Reader, 2048)),
		jwt.SigningMethodES256: must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)),
		jwt.SigningMethodEdDSA: edKey,
	}
	var file []byte
	for _, key := range keys {
		file = append(file, pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(key.Public()))})...)
	}
	g := h.Start(t, h.Config("auth: {public_key: %q, issuer: idp, audience: app}", h.WriteFile(t, "keys.pem", file)))
	right := obj{"iss": "idp", "aud": []string{"other", "app"}}
	for method, key := range keys {
		equal(t, method.Alg(), statusAs(g, sign(method, key, "", right)), 200)
		equal(t, "another issuer", statusAs(g, sign(method, key, "", obj{"iss": "other", "aud": "app"})), 401)
		equal(t, "no audience", statusAs(g, sign(method, key, "", obj{"iss": "idp"})), 401)
	}
	equal(t, "the public key as a secret", statusAs(g, sign(jwt.SigningMethodHS256, file, "", right)), 401)
	equal(t, "an empty secret", statusAs(g, sign(jwt.SigningMethodHS256, []byte{}, "", right)), 401)
}

func TestTokensByJWKS(t *testing.T) {
	t.Parallel()
	keys := map[string]ed25519.PrivateKey{}
	for _, kid := range []string{"old", "new", "unknown"} {
		_, keys[kid], _ = ed25519.GenerateKey(rand.Reader)
	}
	var (
		published atomic.Value // a kid, or "" while the server is down
		fetches   atomic.Int32
	)
	published.Store("")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fetches.Add(1)
		kid := published.Load().(string)
		if kid == "" {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		x := base64.RawURLEncoding.EncodeToString(keys[kid].Public().(ed25519.PublicKey))
		_, _ = w.Write([]byte(jsonOf(obj{"keys": []obj{{"kty": "OKP", "crv": "Ed25519", "kid": kid, "x": x}}})))
	}))
	defer server.Close()
	g := h.Start(t, h.Config("auth: {jwks_url: %q}", server.URL+"/keys?secret=hunter2"))
	status := func(kid string) int { return statusAs(g, sign(jwt.SigningMethodEdDSA, keys[kid], kid, nil)) }

	equal(t, "with no keys yet", status("old"), 401)
	published.Store("old")
	equal(t, "once the key server is up", status("old"), 200)
	before := fetches.Load()
	equal(t, "again", status("old"), 200)
	equal(t, "fetches", fetches.Load(), before)
	published.Store("")
	equal(t, "an unknown key", status("unknown"), 401)
	equal(t, "during an outage", status("old"), 200)
	published.Store("new")
	equal(t, "after a rotation", status("new"), 200)
	equal(t, "the key that was withdrawn", status("old"), 401)
	lacks(t, g.Output(), "hunter2")
}

func TestExpiryAndTheDeadlineCloseAnIdleConnection(t *testing.T) {
	t.Parallel()
	g := h.Start(t, h.Keyed, h.Config("limits: {auth_timeout: 300ms}"))
	g.Dial(h.Nobody, "").ExpectClose(4401)

	expires := time.Now().Add(5 * time.Second).Truncate(time.Second)
	token := h.Token(obj{"exp": expires.Unix(), "grants": []obj{{"channel": "c", "allow": rights}}})
	expiring, refreshed, events := g.Dial(token, ""), g.Dial(token, "channel=c"), g.Events("channel=c&token="+token, "")
	refreshed.Expect("Y_CONNECTED")
	refreshed.Send(obj{"type": "auth", "token": h.Grant("", "c", "subscribe")})
	refreshed.Expect("Y_OK")
	expiring.ExpectClose(4401)
	if time.Now().Before(expires) {
		t.Fatal("it was closed before its token expired")
	}
	events.Expect("Y_CONNECTED")
	events.Expect("Y_ERROR", "code", "unauthorized")
	refreshed.Expect("Y_EVENT", "cursor", g.Publish("c", 1))
}

func TestARefreshChecksEverySubscription(t *testing.T) {
	t.Parallel()
	g := h.Start(t, h.Keyed)
	s := g.Dial(h.Nobody, "channel=a&channel=b") // They wait for the token.
	s.Send(obj{"type": "auth", "token": h.Grant("u", "*", "subscribe")})
	s.Expect("Y_OK")
	s.Expect("Y_CONNECTED", "channel", "a")
	s.Expect("Y_CONNECTED", "channel", "b")
	s.Send(obj{"type": "auth", "token": h.Token(obj{"sub": "u", "grants": []obj{{"channel": "b", "allow": rights, "filter": obj{"mine": true}}}})})
	s.Expect("Y_DISCONNECTED", "channel", "a", "reason", "forbidden")
	s.Expect("Y_OK")
	g.Publish("a", obj{"mine": true})
	g.Publish("b", obj{"mine": false})
	s.Expect("Y_EVENT", "cursor", g.Publish("b", obj{"mine": true}))
}

func TestRevocationsAndConnections(t *testing.T) {
	t.Parallel()
	g := h.Start(t, h.Keyed)
	token := func(claims obj) string { return sign(jwt.SigningMethodHS256, []byte(h.JWTSecret), "", claims) }
	now := time.Now().Unix()
	bySub, noIAT, byID := token(obj{"sub": "a", "iat": now}), token(obj{"sub": "a"}), token(obj{"sub": "b", "jti": "one"})
	other := token(obj{"sub": "b", "jti": "two"})
	sockets := map[string]*h.Socket{}
	for _, token := range []string{bySub, noIAT, byID, other} {
		sockets[token] = g.Dial(token, "channel=c")
		sockets[token].Expect("Y_CONNECTED")
	}
	page := g.Get("/v1/connections?limit=3")
	equal(t, "a page", page.Get("connections.#.sub"), `["a","a","b"]`)
	equal(t, "the next", g.Get("/v1/connections?after="+page.Get("next")).Get("connections.#.channels"), `[["c"]]`)

	g.Do(204, req{Method: "POST", Path: "/v1/revocations", Body: obj{"sub": "a"}})
	g.Do(204, req{Method: "POST", Path: "/v1/revocations", Body: obj{"jti": "one"}})
	g.Do(400, req{Method: "POST", Path: "/v1/revocations", Body: obj{}})
	for _, token := range []string{bySub, noIAT, byID} {
		sockets[token].ExpectClose(4403)
	}
	id := g.Get("/v1/connections?sub=b").Get("connections.0.id")
	g.Do(204, req{Method: "DELETE", Path: "/v1/connections/" + id})
	sockets[other].ExpectClose(4403)
	g.Do(404, req{Method: "DELETE", Path: "/v1/connections/" + id})

	g.Kill()
	g.Start()
	for token, want := range map[string]int{bySub: 401, noIAT: 401, byID: 401, other: 200, token(obj{"sub": "a", "iat": time.Now().Unix() + 1}): 200} {
		equal(t, "after a restart", statusAs(g, token), want)
	}
}

func TestTheTokenCommand(t *testing.T) {
	t.Parallel()
	g := h.Start(t, h.Keyed)
	status, token := command(t, g.Env, "token", "--sub", "42", "--grant", "room:*=subscribe,publish", "--grant", `{"channel":"c","allow":["subscribe"],"filter":{"a":1}}`)
	equal(t, "exit status", status, 0)
	s := g.Dial(strings.TrimSpace(token), "")
	s.Subscribe("room:1", nil)
	s.Subscribe("c", nil)
	s.Refused("forbidden", "news", nil)
	for _, c := range [][]string{{"there is no right", "--grant", "c=read"}, {"no duration", "--ttl", "soon"}} {
		_, output := command(t, g.Env, append([]string{"token"}, c[1:]...)...)
		contains(t, output, c[0])
	}
}
