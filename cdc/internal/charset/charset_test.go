package charset

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"unicode/utf8"
)

// spellInHex is a Lookup for which every character that ends in 0xFF has no form.
func spellInHex(_ context.Context, characters [][]byte) (forms []string, _ error) {
	for _, c := range characters {
		if c[len(c)-1] == 0xFF {
			return nil, ErrNoForm
		}
		forms = append(forms, fmt.Sprintf("<%x>", c))
	}
	return forms, nil
}

func TestDecodeFindsEachCharacter(t *testing.T) {
	for _, c := range []struct{ encoding, text, want string }{
		{"WIN1252", "a\x8e\xff\xa1", "a<8e>\uFFFD<a1>"},
		{"EUC_JP", "\x8e\xa1\x8f\xa1\xa2\xa1\xff\xa1\xa2", "<8ea1><8fa1a2>\uFFFD<a1a2>"},
		{"EUC_TW", "\x8e\xa2\xa1\xa1\xa1\xa2", "<8ea2a1a1><a1a2>"},
		{"EUC_KR", "\xa1,\xa1", "<a1>,<a1>"},
	} {
		got, err := New(c.encoding, spellInHex).Decode(t.Context(), []byte(c.text))
		if err != nil || string(got) != c.want {
			t.Errorf("%s: got %q, %v; want %q", c.encoding, got, err, c.want)
		}
	}
}

func TestOnlyAnswersAreRemembered(t *testing.T) {
	down := errors.New("the server is down")
	up := false
	c := New("LATIN1", func(ctx context.Context, characters [][]byte) ([]string, error) {
		if !up {
			return nil, down
		}
		return spellInHex(ctx, characters)
	})
	text := []byte("\xe9\xff")
	if _, err := c.Decode(t.Context(), text); !errors.Is(err, down) {
		t.Fatalf("got error %v", err)
	}
	for _, up = range []bool{true, false} {
		if got, err := c.Decode(t.Context(), text); string(got) != "<e9>\uFFFD" {
			t.Errorf("with the server up = %v, got %q, %v", up, got, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("{\x8e\xa2\",\xa1\xff\x8f}"))
	ascii := func(text []byte) []byte {
		return slices.DeleteFunc(slices.Clone(text), func(b byte) bool { return b >= utf8.RuneSelf })
	}
	refuse := func(context.Context, [][]byte) ([]string, error) { return nil, ErrNoForm }
	f.Fuzz(func(t *testing.T, text []byte) {
		got, err := New("EUC_TW", refuse).Decode(t.Context(), text)
		if err != nil || !utf8.Valid(got) || !bytes.Equal(ascii(got), ascii(text)) {
			t.Fatalf("%q became %q, %v", text, got, err)
		}
	})
}
