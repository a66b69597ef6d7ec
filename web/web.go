// Package web holds the browser client and the console, which the gateway serves.
package web

import "embed"

// Files are client.js, and the console under console/.
//
//go:embed client.js console
var Files embed.FS
