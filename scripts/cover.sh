#!/bin/sh
# Runs the Go tests, and prints each package's coverage twice: by its own tests in `make check`, and by
# all tests together, including what the built binary runs under them. The second is also written as a page.
set -eu
cd "$(dirname "$0")/.."

out=$PWD/.tools/cover
rm -rf "$out"
mkdir -p "$out/counts"
module=$(go list -m)
product=$(go list ./... | grep -v -e /testkit -e /integration -e /examples | paste -sd, -)

run() { # a log file, then the command; the log is shown only if the command fails
	log=$1
	shift
	"$@" >"$log" 2>&1 || { cat "$log" && exit 1; }
}
# shellcheck disable=SC2046 # one word a package
run "$out/own.txt" go test -short -cover $(echo "$product" | tr , ' ')
# The packaging tests build the gateway for other systems, and run none of this checkout's code.
# shellcheck disable=SC2046
run "$out/all.txt" go test -count=1 -timeout 60m -cover -coverpkg "$product" \
	$(go list ./... | grep -v /integration/packaging) -args -test.gocoverdir="$out/counts"
go tool covdata textfmt -i "$out/counts" -pkg "$product" -o "$out/profile.txt"
go tool cover -html "$out/profile.txt" -o "$out/index.html"

go tool covdata percent -i "$out/counts" -pkg "$product" | awk -v module="$module" '
	function percent(line) { return match(line, /[0-9.]+%/) ? substr(line, RSTART, RLENGTH) : "-" }
	BEGIN { printf "%-40s %9s %9s\n", "Package", "Own tests", "All tests" }
	NR == FNR { own[$1 == "ok" ? $2 : $1] = percent($0); next }
	/coverage/ {
		path = $(NF - 4)
		printf "%-40s %9s %9s\n", "." substr(path, length(module) + 1), own[path], percent($0)
	}' "$out/own.txt" -
go tool cover -func "$out/profile.txt" | awk 'END { printf "%-40s %9s %9s\n", "Total", "", $NF }'
echo "Line by line: $out/index.html"
