package packaging

import (
	"cmp"
	"encoding/json"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

type importer func(path string) (*types.Package, error)

func (f importer) Import(path string) (*types.Package, error) { return f(path) }

// The type checker finds in seconds what would stop a build for another system, which takes minutes.
func TestTheGatewayTypeChecksForOtherSystems(t *testing.T) {
	testserver.Needed(t)
	fset, parsed := token.NewFileSet(), map[string]*ast.File{}
	for _, target := range []string{"darwin/arm64", "windows/amd64"} {
		system, arch, _ := strings.Cut(target, "/")
		list := run(t, harness.Root(), []string{"CGO_ENABLED=0", "GOOS=" + system, "GOARCH=" + arch}, "go", "list", "-deps", "-json", "./cmd/gateway")
		checked := map[string]*types.Package{"unsafe": types.Unsafe}
		// Dependencies come first, after any lines about downloading them.
		for decoder := json.NewDecoder(strings.NewReader(list[strings.IndexByte(list, '{'):])); decoder.More(); {
			var p struct {
				Dir, ImportPath string
				GoFiles         []string
				ImportMap       map[string]string
				Module          struct{ Main bool }
			}
			err := decoder.Decode(&p)
			var files []*ast.File
			for _, name := range p.GoFiles {
				path := filepath.Join(p.Dir, name)
				if parsed[path] == nil && err == nil {
					parsed[path], err = parser.ParseFile(fset, path, nil, parser.SkipObjectResolution)
				}
				files = append(files, parsed[path])
			}
			config := types.Config{
				IgnoreFuncBodies: !p.Module.Main,
				Sizes:            types.SizesFor("gc", arch),
				Importer:         importer(func(path string) (*types.Package, error) { return checked[cmp.Or(p.ImportMap[path], path)], nil }),
			}
			if err == nil && checked[p.ImportPath] == nil {
				checked[p.ImportPath], err = config.Check(p.ImportPath, fset, files, nil)
			}
			if err != nil {
				t.Fatalf("%s: %v", target, err)
			}
		}
	}
}
