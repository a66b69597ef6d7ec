package testserver

import (
	"os"
	"os/exec"
	"path/filepath"
)

// PostgresLocales builds locales such as ja_JP for this cluster alone, which then knows them as ja_JP.UTF-8.
func PostgresLocales(names ...string) PostgresOption {
	return func(p *Postgres) {
		dir := filepath.Join(p.dir, "locales")
		if err := os.Mkdir(dir, 0o755); err != nil {
			p.owner.Fatal(err)
		}
		for _, name := range names {
			out, err := exec.Command("localedef", "-i", name, "-f", "UTF-8", filepath.Join(dir, name+".UTF-8")).CombinedOutput()
			if err != nil {
				p.owner.Fatalf("build the locale %s (`make test` installs what tests need): %v\n%s", name, err, out)
			}
		}
		p.env = append(p.env, "LOCPATH="+dir)
	}
}
