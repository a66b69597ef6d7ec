#!/bin/sh
# Builds an archive for each system, and their checksums, in $DIST (dist by default).
# $VERSION is what `gateway version` prints; $TARGETS narrows the systems, as in TARGETS=linux/amd64.
set -eu
cd "$(dirname "$0")/.."

version=${VERSION:-$(git describe --tags --always --dirty 2>/dev/null || echo dev)}
targets=${TARGETS:-linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64 windows/arm64}
case $version in
*[!A-Za-z0-9.+_-]*)
	echo "The version is part of file names, so it must be letters, digits and . + _ -; set one like VERSION=v1.2.0" >&2
	exit 1
	;;
esac
case $targets in
*windows/*) command -v zip >/dev/null || {
	echo "The archives for Windows need zip; install it, or leave Windows out of TARGETS" >&2
	exit 1
} ;;
esac

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir "$stage/archives"

for target in $targets; do
	os=${target%/*} arch=${target#*/}
	name=ratatosk_${version}_${os}_$arch
	echo "Building $name"
	mkdir "$stage/$name"
	CGO_ENABLED=0 GOOS=$os GOARCH=$arch go build -trimpath -ldflags "-s -w -X main.version=$version" -o "$stage/$name/" ./cmd/gateway
	cp -R LICENSE openapi.yaml docs "$stage/$name"
	[ ! -f README.md ] || cp README.md "$stage/$name"
	if [ "$os" = windows ]; then
		(cd "$stage" && zip -qrX "archives/$name.zip" "$name")
	else
		tar -C "$stage" -czf "$stage/archives/$name.tar.gz" "$name"
	fi
done

sum=sha256sum
command -v sha256sum >/dev/null || sum="shasum -a 256"
(cd "$stage/archives" && $sum ratatosk_* >"ratatosk_${version}_checksums.txt")
mkdir -p "${DIST:-dist}"
mv "$stage"/archives/* "${DIST:-dist}"
