package configfile

import (
	"encoding/json"
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
)

// appendJSON appends a node as JSON. It copies the text of a number, so that every digit is kept.
func (d *decoder) appendJSON(dst []byte, n *yaml.Node) ([]byte, error) {
	n, err := d.resolve(n)
	if err != nil {
		return nil, err
	}
	switch {
	case isUnquotedPlaceholder(n):
		return jsonx.AppendString(dst, "{"+n.Content[0].Value+"}"), nil
	case n.Kind == yaml.MappingNode:
		return d.appendObject(dst, n)
	case n.Kind == yaml.SequenceNode:
		return d.appendArray(dst, n)
	case isNull(n):
		return append(dst, "null"...), nil
	case n.Tag == "!!bool":
		return append(dst, strings.ToLower(n.Value)...), nil
	case n.Tag == "!!int" || n.Tag == "!!float":
		if !json.Valid([]byte(n.Value)) {
			return nil, fmt.Errorf("line %d: %.40s could be a number or text; write a plain decimal, or put it in quotes", n.Line, n.Value)
		}
		return append(dst, n.Value...), nil
	}
	return jsonx.AppendString(dst, n.Value), nil
}

// isUnquotedPlaceholder recognises a rule's placeholder, such as {sub}, that was written
// without quotes. YAML reads it as a mapping with one key and no value.
func isUnquotedPlaceholder(n *yaml.Node) bool {
	hasOneKey := n.Kind == yaml.MappingNode && n.Style == yaml.FlowStyle && len(n.Content) == 2
	return hasOneKey && isNull(n.Content[1]) && n.Content[1].Value == ""
}

func (d *decoder) appendObject(dst []byte, n *yaml.Node) (_ []byte, err error) {
	dst = append(dst, '{')
	for i := 0; i < len(n.Content); i += 2 { // Keys and values alternate.
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = jsonx.AppendString(dst, n.Content[i].Value)
		dst = append(dst, ':')
		dst, err = d.appendJSON(dst, n.Content[i+1])
		if err != nil {
			return nil, err
		}
	}
	return append(dst, '}'), nil
}

func (d *decoder) appendArray(dst []byte, n *yaml.Node) (_ []byte, err error) {
	dst = append(dst, '[')
	for i, item := range n.Content {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst, err = d.appendJSON(dst, item)
		if err != nil {
			return nil, err
		}
	}
	return append(dst, ']'), nil
}
