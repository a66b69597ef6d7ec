// Package exports checks that every Go name which a release exported still exists, with the same type.
package exports

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/ratatosk-gateway/ratatosk"

var (
	write    = flag.String("write", "", "list the exported names in this file under testdata, for a new release")
	checkout = flag.String("checkout", "../..", "the checkout whose names -write lists")
)

// growing lists the interfaces whose documentation says that only this module
// implements them. A method added to any other interface breaks its implementers.
var growing = []string{"pubsub.Hub", "pubsub.Subscription"}

// internalName matches a type that no other program can name, and that may therefore move.
var internalName = regexp.MustCompile(`internal/[\w/]+\.\w+`)

func TestEveryReleasedNameStillExists(t *testing.T) {
	if *write != "" {
		text := strings.Join(exportedNames(t, *checkout), "\n") + "\n"
		if err := os.WriteFile(filepath.Join("testdata", *write), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	releases, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(releases) == 0 {
		t.Fatalf("testdata lists no release: %v", err)
	}
	present := exportedNames(t, "../..")
	for _, release := range releases {
		text, err := os.ReadFile(release)
		if err != nil {
			t.Fatal(err)
		}
		for line := range strings.Lines(string(text)) {
			line = strings.TrimSpace(line)
			if !slices.Contains(present, line) {
				t.Errorf("%s promises this, and it is gone or has changed:\n\t%s", release, line)
			}
		}
	}
}

// exportedNames returns one sorted line for each fact about a checkout that another program can depend on.
func exportedNames(t *testing.T, dir string) []string {
	t.Helper()
	list := exec.Command("go", "list", "-export", "-deps", "-f", "{{.ImportPath}}\t{{.Name}}\t{{.Export}}", "./...")
	list.Dir = dir
	list.Stderr = os.Stderr
	out, err := list.Output()
	if err != nil {
		t.Fatalf("go list: %v", err)
	}
	var importable []string
	compiled := map[string]string{}
	for line := range strings.Lines(string(out)) {
		fields := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		path, name, file := fields[0], fields[1], fields[2]
		compiled[path] = file
		if strings.HasPrefix(path, module) && !strings.Contains(path, "/internal") && name != "main" && file != "" {
			importable = append(importable, path)
		}
	}
	imports := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(compiled[path]) })
	var lines []string
	for _, path := range importable {
		pkg, err := imports.Import(path)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				lines = append(lines, describe(object)...)
			}
		}
	}
	slices.Sort(lines)
	return lines
}

func describe(object types.Object) []string {
	name := qualifier(object.Pkg()) + "." + object.Name()
	switch object := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("%s const %s = %s", name, spell(object.Type()), object.Val().ExactString())}
	case *types.Var:
		return []string{name + " var " + spell(object.Type())}
	case *types.TypeName:
		return describeType(name, object.Type())
	default:
		return []string{name + " " + spell(object.Type())}
	}
}

func describeType(name string, typ types.Type) (lines []string) {
	switch underlying := typ.Underlying().(type) {
	case *types.Struct:
		lines = append(lines, name+" struct")
		for i := range underlying.NumFields() {
			if field := underlying.Field(i); field.Exported() {
				// The tag is the field's name in the configuration file, or in JSON.
				lines = append(lines, strings.TrimSpace(fmt.Sprintf("%s.%s field %s %s", name, field.Name(), spell(field.Type()), underlying.Tag(i))))
			}
		}
	case *types.Interface:
		if slices.Contains(growing, name) {
			lines = append(lines, name+" interface")
		} else {
			lines = append(lines, fmt.Sprintf("%s interface of %d methods", name, underlying.NumMethods()))
		}
	default:
		lines = append(lines, name+" type "+spell(underlying))
	}
	if types.Comparable(typ) {
		lines = append(lines, name+" is comparable")
	}
	for receiver, typ := range map[string]types.Type{"value": typ, "pointer": types.NewPointer(typ)} {
		for method := range types.NewMethodSet(typ).Methods() {
			if method.Obj().Exported() {
				lines = append(lines, fmt.Sprintf("%s.%s %s method %s", name, method.Obj().Name(), receiver, spell(method.Type())))
			}
		}
	}
	return lines
}

func qualifier(pkg *types.Package) string {
	if pkg.Path() == module {
		return pkg.Name()
	}
	return strings.TrimPrefix(pkg.Path(), module+"/")
}

// spell writes a type without the names of its parameters, on which no caller depends.
func spell(typ types.Type) string {
	signature, ok := typ.(*types.Signature)
	if !ok {
		return internalName.ReplaceAllString(types.TypeString(typ, qualifier), "internal")
	}
	spellAll := func(tuple *types.Tuple) string {
		var spelt []string
		for variable := range tuple.Variables() {
			spelt = append(spelt, spell(variable.Type()))
		}
		return strings.Join(spelt, ", ")
	}
	parameters := spellAll(signature.Params())
	if signature.Variadic() {
		parameters += "..."
	}
	return fmt.Sprintf("func(%s) (%s)", parameters, spellAll(signature.Results()))
}
