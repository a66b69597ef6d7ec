package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/go-chi/chi/v5"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A document is openapi.yaml, which requests are checked against.
type document struct {
	spec   *openapi3.T
	asJSON func() ([]byte, error)
}

func loadDocument(text []byte) (*document, error) {
	spec, err := openapi3.NewLoader().LoadFromData(text)
	if err != nil {
		return nil, fmt.Errorf("openapi.yaml: %w", err)
	}
	return &document{spec: spec, asJSON: sync.OnceValues(spec.MarshalJSON)}, nil
}

func (d *document) operations() (n int) {
	for _, item := range d.spec.Paths.Map() {
		n += len(item.Operations())
	}
	return n
}

type operation struct {
	route      *routers.Route
	parameters []*openapi3.Parameter
}

func (d *document) operation(method, path string) *operation {
	item := d.spec.Paths.Value(path)
	if item == nil || item.GetOperation(method) == nil {
		return nil
	}
	op := &operation{route: &routers.Route{Spec: d.spec, Path: path, PathItem: item, Method: method, Operation: item.GetOperation(method)}}
	for _, ref := range slices.Concat(item.Parameters, op.route.Operation.Parameters) {
		op.parameters = append(op.parameters, ref.Value)
	}
	return op
}

var validation = &openapi3filter.Options{SkipSettingDefaults: true}

// checkParameters decodes the path's parameters, and checks the others against the document.
func (c *call) checkParameters() error {
	if c.URL.RawQuery != "" {
		var err error
		c.Form, err = url.ParseQuery(c.URL.RawQuery)
		if err != nil { // Otherwise a filter with a stray % or ; would be dropped unseen.
			return pubsub.Errorf(pubsub.BadRequest, "the URL's query cannot be read (%.100v); percent-encode its values", err)
		}
	}
	input := openapi3filter.RequestValidationInput{Request: c.Request, QueryParams: c.Form, Route: c.operation.route, Options: validation}
	for _, p := range c.operation.parameters {
		switch {
		case p.In == openapi3.ParameterInPath: // All are strings, which the service checks.
			if chi.URLParam(c.Request, p.Name) == "" {
				return pubsub.Errorf(pubsub.BadRequest, "the path has no %s", p.Name)
			}
		case p.In == openapi3.ParameterInQuery && c.Form.Get(p.Name) == "" && !p.Required:
		case p.In == openapi3.ParameterInHeader && c.Header.Get(p.Name) == "":
		default:
			checked := input
			if err := openapi3filter.ValidateParameter(c.Context(), &checked, p); err != nil {
				return pubsub.Errorf(pubsub.BadRequest, "parameter %q: %.300s", p.Name, reasonOf(err))
			}
		}
	}
	return nil
}

// param returns a parameter of the path.
func (c *call) param(name string) string {
	value, _ := url.PathUnescape(chi.URLParam(c.Request, name)) // net/http has refused a path that does not decode.
	return value
}

// checkBody checks clean JSON against the operation's schema.
func (c *call) checkBody(body []byte) error {
	var value any
	dec := json.NewDecoder(bytes.NewReader(body))
	dec.UseNumber()
	err := dec.Decode(&value)
	if err == nil {
		schema := c.operation.route.Operation.RequestBody.Value.Content.Get("application/json").Schema.Value
		err = schema.VisitJSON(value, openapi3.VisitAsRequest())
	}
	if err != nil {
		return pubsub.Errorf(pubsub.BadRequest, "the body does not fit openapi.yaml: %.300s", reasonOf(err))
	}
	return nil
}

// reasonOf describes a validation error without the value, which may be large or secret, and without the schema.
func reasonOf(err error) string {
	if e, ok := errors.AsType[*openapi3.SchemaError](err); ok {
		if path := e.JSONPointer(); len(path) > 0 {
			return fmt.Sprintf("%s: %s", strings.Join(path, "."), e.Reason)
		}
		return e.Reason
	}
	if e, ok := errors.AsType[*openapi3filter.RequestError](err); ok && e.Err != nil {
		return e.Err.Error()
	}
	return err.Error()
}

func (s *server) openAPI(c *call) error {
	return c.reply("application/yaml", s.OpenAPI)
}

func (s *server) openAPIAsJSON(c *call) error {
	text, err := s.document.asJSON()
	if err != nil {
		return err
	}
	return c.reply(jsonType, text)
}
