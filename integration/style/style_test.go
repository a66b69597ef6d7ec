// Package style checks the rules of CONTRIBUTING.md that no linter knows.
package style

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// problem returns what is wrong with a piece of code, or "".
func problem(node ast.Node) string {
	switch node := node.(type) {
	case *ast.IfStmt:
		return hiddenChange(node.Init)
	case *ast.SwitchStmt:
		return hiddenChange(node.Init)
	case *ast.AssignStmt:
		if len(node.Rhs) > 1 && !isSwap(node) {
			return "give each assignment a line of its own"
		}
	case *ast.BinaryExpr:
		if node.Op == token.LOR && (isAnd(node.X) || isAnd(node.Y)) {
			return "put brackets around an && within an ||, or give the condition a name"
		}
	}
	return ""
}

// hiddenChange lets the header of an if or a switch declare variables, and do nothing else.
func hiddenChange(header ast.Stmt) string {
	if assignment, ok := header.(*ast.AssignStmt); header == nil || (ok && assignment.Tok == token.DEFINE) {
		return ""
	}
	return "move the statement out of the header, onto a line of its own"
}

func isSwap(a *ast.AssignStmt) bool {
	return len(a.Lhs) == 2 && types.ExprString(a.Lhs[0]) == types.ExprString(a.Rhs[1]) && types.ExprString(a.Lhs[1]) == types.ExprString(a.Rhs[0])
}

func isAnd(e ast.Expr) bool {
	binary, ok := e.(*ast.BinaryExpr)
	return ok && binary.Op == token.LAND
}

// problems parses a file, or source if that is not nil, and returns each problem with its place.
func problems(t *testing.T, path string, source any) (found []string) {
	t.Helper()
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, path, source, parser.SkipObjectResolution)
	if err != nil {
		t.Fatal(err)
	}
	for node := range ast.Preorder(file) {
		if text := problem(node); text != "" {
			found = append(found, files.Position(node.Pos()).String()+": "+text)
		}
	}
	return found
}

func TestEachLineChangesOneThing(t *testing.T) {
	const root = "../.."
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && slices.Contains([]string{".git", ".tools", "node_modules", "testdata"}, entry.Name()) {
			return fs.SkipDir
		}
		if strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") {
			for _, text := range problems(t, path, nil) {
				t.Error(strings.TrimPrefix(text, root+"/"))
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestTheRulesFindWhatTheyName(t *testing.T) {
	for code, want := range map[string]int{
		"if n++; n > 1 {}":            1,
		"if err = f(); err != nil {}": 1,
		"switch g(); {}":              1,
		"a, b = 1, 2":                 1,
		"_ = a || b && c":             1,
		"if n := f(); n > 1 {}":       0,
		"a, b = b, a":                 0,
		"a, b = f()":                  0,
		"_ = a || (b && c)":           0,
	} {
		if got := problems(t, "sample.go", "package p; func _() {"+code+"}"); len(got) != want {
			t.Errorf("%s: found %q, want %d", code, got, want)
		}
	}
}
