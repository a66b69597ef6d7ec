#!/bin/sh
# Installs what `make test` needs and lacks. On Debian it uses apt; elsewhere it says what to install.
set -eu
cd "$(dirname "$0")/.."

lint_version=v2.15.0

missing=
need() { # package, then the files or commands of which one shows that it is there
	package=$1
	shift
	for sign in "$@"; do
		if [ -x "$sign" ] || command -v "$sign" >/dev/null 2>&1; then
			return
		fi
	done
	missing="$missing $package"
}
need gcc cc # for the race detector
need curl curl
need git git
need openssl openssl
need nodejs node
need npm npm
need zip zip
need postgresql /usr/lib/postgresql/*/bin/initdb initdb
need locales /usr/share/i18n/locales # the sources that localedef reads
need pgbouncer /usr/sbin/pgbouncer pgbouncer
need redis-server redis-server
need rabbitmq-server /usr/lib/rabbitmq/bin/rabbitmq-server rabbitmq-server
need chromium chromium chromium-browser google-chrome

if [ -n "$missing" ]; then
	if ! command -v apt-get >/dev/null 2>&1; then
		echo "The tests need these, by their Debian names; install them and run this again:$missing" >&2
		exit 1
	fi
	sudo=
	[ "$(id -u)" = 0 ] || sudo=sudo
	echo "Installing:$missing"
	$sudo apt-get update -qq
	# shellcheck disable=SC2086 # one word a package
	$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing
fi

if ! .tools/bin/golangci-lint version 2>/dev/null | grep -q "${lint_version#v}"; then
	echo "Building golangci-lint $lint_version"
	GOBIN="$PWD/.tools/bin" go install "github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$lint_version"
fi
scripts/postgres18.sh
if ! cmp -s package-lock.json node_modules/.installed; then
	npm ci --no-audit --no-fund --loglevel=error
	cp package-lock.json node_modules/.installed
fi
