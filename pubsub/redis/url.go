package redis

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"
)

// A server is what a URL says.
type server struct {
	addrs         []string // the server, or its Sentinels
	master        string   // its name among the Sentinels, if it has any
	login         login
	sentinelLogin login
	tls           *tls.Config
}

type login struct{ username, password string }

var (
	urlForm = regexp.MustCompile(`^(rediss?)(\+sentinel)?://([^/?#]*@)?([^/?#@]*)([/?][^#@]*)?$`)

	// No error quotes the URL: in a malformed one, any part may be the password.
	errURL = errors.New("the URL must be redis[s]://user:password@host:port or redis[s]+sentinel://user:password@host:port,host:port/master, " +
		"with any @ / ? # % in a password percent-encoded")
)

func parseURL(raw string) (*server, error) {
	m := urlForm.FindStringSubmatch(raw)
	if m == nil {
		return nil, errURL
	}
	secure, sentinel, hosts := m[1] == "rediss", m[2] != "", strings.Split(m[4], ",")
	u, err := url.Parse("redis://" + m[3] + "host" + m[5]) // It takes no list of hosts.
	if err != nil {
		return nil, errURL
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return nil, errURL
	}
	take := func(key string) string {
		defer query.Del(key)
		return query.Get(key)
	}

	s := &server{login: login{username: u.User.Username()}}
	s.login.password, _ = u.User.Password()
	path, defaultPort := strings.TrimPrefix(u.Path, "/"), "6379"
	switch {
	case sentinel && (path == "" || strings.Contains(path, "/")):
		return nil, errors.New("a Sentinel URL ends with the master's name, as in redis+sentinel://host:26379/mymaster")
	case sentinel:
		s.master, defaultPort = path, "26379"
		s.sentinelLogin = login{take("sentinel_username"), take("sentinel_password")}
	case len(hosts) > 1 || strings.Trim(path, "0123456789") != "":
		return nil, errURL
	}
	for _, host := range hosts {
		h, err := url.Parse("redis://" + host)
		if err != nil || strings.ContainsAny(h.Hostname(), "[]") {
			return nil, errURL
		}
		port := cmp.Or(h.Port(), defaultPort)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			return nil, errURL
		}
		s.addrs = append(s.addrs, net.JoinHostPort(cmp.Or(h.Hostname(), "localhost"), port))
	}
	if secure {
		if s.tls, err = loadTLS(take("cacertfile"), take("certfile"), take("keyfile")); err != nil {
			return nil, err
		}
	}
	if len(query) > 0 {
		return nil, errors.New("the URL has an unknown parameter; rediss takes cacertfile, certfile and keyfile, and +sentinel takes sentinel_username and sentinel_password")
	}
	return s, nil
}

func loadTLS(caFile, certFile, keyFile string) (*tls.Config, error) {
	config := &tls.Config{}
	if caFile != "" {
		pem, err := os.ReadFile(caFile)
		if err != nil {
			return nil, fmt.Errorf("cacertfile: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("cacertfile %q holds no PEM certificate", caFile)
		}
	}
	if certFile != "" || keyFile != "" {
		pair, err := tls.LoadX509KeyPair(certFile, keyFile)
		if err != nil {
			return nil, fmt.Errorf("certfile and keyfile: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}
