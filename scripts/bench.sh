#!/bin/sh
# Installs the peers that are missing, then builds and runs the benchmark with the given flags.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)

if [ "$(uname -s)" != Linux ]; then
	echo "The benchmark needs Linux: it pins processes to cores, and reads what they use from the kernel" >&2
	exit 1
fi

missing=
PATH=$PATH:/usr/sbin command -v nginx >/dev/null || missing="$missing nginx-light"
[ -f /usr/lib/nginx/modules/ngx_nchan_module.so ] || missing="$missing libnginx-mod-nchan"
ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1 || missing="$missing postgresql"
command -v taskset >/dev/null || missing="$missing util-linux"

if [ -n "$missing" ]; then
	if ! command -v apt-get >/dev/null 2>&1; then
		echo "The benchmark needs these, by their Debian names; install them and run this again:$missing" >&2
		exit 1
	fi
	sudo=
	[ "$(id -u)" = 0 ] || sudo=sudo
	echo "Installing:$missing" >&2
	$sudo apt-get update -qq >&2
	# shellcheck disable=SC2086 # one word a package
	$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >&2
fi

go build -C "$root/bench" -o "$root/.tools/bench/bench" .
exec "$root/.tools/bench/bench" "$@"
