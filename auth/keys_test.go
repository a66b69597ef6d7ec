package auth

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func pemText(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

// edKey returns the same key for the same letter.
func edKey(letter string) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed([]byte(strings.Repeat(letter, ed25519.SeedSize)))
}

func newToken(method jwt.SigningMethod) *jwt.Token {
	return jwt.NewWithClaims(method, jwt.MapClaims{"exp": secondsFromNow(3600)})
}

func TestPublicKeysInEachForm(t *testing.T) {
	plain := edKey("a")
	certified := edKey("b")
	rsaKey := must(rsa.GenerateKey(rand.Reader, 1024))
	certificate := &x509.Certificate{}
	text := pemText("PUBLIC KEY", must(x509.MarshalPKIXPublicKey(plain.Public()))) +
		pemText("RSA PUBLIC KEY", x509.MarshalPKCS1PublicKey(&rsaKey.PublicKey)) +
		pemText("CERTIFICATE", must(x509.CreateCertificate(rand.Reader, certificate, certificate, certified.Public(), certified)))
	file := filepath.Join(t.TempDir(), "keys.pem")
	if err := os.WriteFile(file, []byte("\uFEFF"+text), 0o600); err != nil {
		t.Fatal(err)
	}

	for _, source := range []string{text, file} {
		a := newAuthority(t, Config{PublicKey: source})
		for _, row := range []struct {
			name   string
			method jwt.SigningMethod
			key    any
			want   pubsub.Code
		}{
			{"a plain key", jwt.SigningMethodEdDSA, plain, ""},
			{"an RSA key", jwt.SigningMethodRS256, rsaKey, ""},
			{"a certificate", jwt.SigningMethodEdDSA, certified, ""},
			{"another key", jwt.SigningMethodEdDSA, edKey("c"), pubsub.Unauthorized},
			{"the public keys as a secret", jwt.SigningMethodHS256, []byte(text), pubsub.Unauthorized},
			{"the empty secret", jwt.SigningMethodHS256, []byte{}, pubsub.Unauthorized},
			{"no signature", jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, pubsub.Unauthorized},
		} {
			if _, err := a.Identify(t.Context(), signed(t, newToken(row.method), row.key), false); pubsub.CodeOf(err) != row.want {
				t.Errorf("%s: got %v, want %q", row.name, err, row.want)
			}
		}
	}
}

func TestKeysComeFromAJWKS(t *testing.T) {
	key := edKey("a")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		public := base64.RawURLEncoding.EncodeToString(key.Public().(ed25519.PublicKey))
		fmt.Fprintf(w, `{"keys":[{"kty":"OKP","crv":"Ed25519","kid":"known","x":%q}]}`, public)
	}))
	defer server.Close()
	a := newAuthority(t, Config{JWKSURL: server.URL})

	for kid, want := range map[string]pubsub.Code{"known": "", "": "", "unknown": pubsub.Unauthorized} {
		token := newToken(jwt.SigningMethodEdDSA)
		if kid != "" {
			token.Header["kid"] = kid
		}
		if _, err := a.Identify(t.Context(), signed(t, token, key), false); pubsub.CodeOf(err) != want {
			t.Errorf("kid %q: got %v, want %q", kid, err, want)
		}
	}
}

func TestAFailingKeyServerIsLoggedWithoutItsURL(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	defer server.Close()
	var output strings.Builder
	logger := slog.New(slog.NewTextHandler(&output, nil))
	if _, err := New(t.Context(), Config{JWKSURL: server.URL + "/jwks?key=s3cret"}, nil, logger); err != nil {
		t.Fatalf("the gateway must start without the key server: %v", err)
	}
	if got := output.String(); !strings.Contains(got, "cannot fetch the JWKS") || strings.Contains(got, "s3cret") {
		t.Fatalf("it logged %q", got)
	}
}
