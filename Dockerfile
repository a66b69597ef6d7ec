# docker build -t ratatosk .
# docker run -p 127.0.0.1:8080:8080 -v ratatosk:/data -e GATEWAY_API_KEY ratatosk
#
# In a container the gateway listens beyond loopback, so it refuses to start without
# GATEWAY_API_KEY or GATEWAY_JWT_SECRET. Make one with `openssl rand -hex 32`.

FROM --platform=$BUILDPLATFORM golang:1.26-alpine AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS
ARG TARGETARCH
ARG VERSION=dev
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o bin/gateway ./cmd/gateway

FROM alpine:3.23
RUN apk add --no-cache curl \
 && adduser -D -H -u 10001 gateway \
 && install -d -o gateway -g gateway /data
COPY --from=build /src/bin/gateway /usr/local/bin/gateway
USER 10001:10001
# Large snapshots are spooled to /tmp. With --read-only, add --tmpfs /tmp.
ENV GATEWAY_LISTEN=0.0.0.0:8080 GATEWAY_DATA=/data TMPDIR=/tmp
VOLUME /data
EXPOSE 8080
# To move the port, set GATEWAY_LISTEN, which this check follows. The second try is for a gateway that serves TLS.
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
  CMD at="127.0.0.1:${GATEWAY_LISTEN##*:}/readyz"; curl -fsS --noproxy '*' "http://$at" || curl -fsSk --noproxy '*' "https://$at" || exit 1
ENTRYPOINT ["gateway"]
