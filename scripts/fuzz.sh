#!/bin/sh
# Runs every fuzz target for $FUZZTIME, 10s by default.
set -eu
cd "$(dirname "$0")/.."

git grep -o '^func Fuzz[A-Za-z0-9]*' -- '*_test.go' | while IFS=: read -r file declaration; do
	go test -C "$(dirname "$file")" . -run '^$' -fuzz "^${declaration#func }\$" -fuzztime "${FUZZTIME:-10s}"
done
