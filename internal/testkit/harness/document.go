package harness

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
)

// Document returns openapi.yaml, made strict: an object may have no field that it does not list.
var Document = sync.OnceValue(func() *openapi3.T {
	doc, err := openapi3.NewLoader().LoadFromFile(filepath.Join(Root(), "openapi.yaml"))
	if err != nil {
		panic(err)
	}
	openapi3filter.RegisterBodyDecoder("text/event-stream", openapi3filter.PlainBodyDecoder)
	for _, ref := range doc.Components.Schemas {
		if s := ref.Value; len(s.Properties) > 0 && s.AdditionalProperties.Has == nil {
			s.AdditionalProperties.Has = new(false)
		}
	}
	return doc
})

// findRoute returns nil for a request that the document does not have.
func findRoute(r *http.Request) *routers.Route {
	segments := strings.Split(r.URL.EscapedPath(), "/")
	for path, item := range Document().Paths.Map() {
		fits := slices.EqualFunc(strings.Split(path, "/"), segments, func(want, got string) bool { return want == got || strings.HasPrefix(want, "{") })
		if op := item.Operations()[r.Method]; fits && op != nil {
			return &routers.Route{Spec: Document(), Path: path, PathItem: item, Method: r.Method, Operation: op}
		}
	}
	return nil
}

func checkResponse(r *http.Request, resp *http.Response, body []byte) error {
	route := findRoute(r)
	if route == nil {
		return nil
	}
	return openapi3filter.ValidateResponse(context.Background(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: &openapi3filter.RequestValidationInput{Request: r, Route: route},
		Status:                 resp.StatusCode,
		Header:                 resp.Header,
		Body:                   io.NopCloser(bytes.NewReader(body)),
		Options:                &openapi3filter.Options{IncludeResponseStatus: true},
	})
}

func checkFrame(kind string, text []byte) error {
	var value any
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.UseNumber()
	if err := dec.Decode(&value); err != nil {
		return err
	}
	for _, schema := range Document().Components.Schemas["ServerFrame"].Value.OneOf {
		if schema.Value.Properties["type"].Value.Enum[0] == kind {
			return schema.Value.VisitJSON(value)
		}
	}
	return fmt.Errorf("the document has no frame %q", kind)
}
