package report

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"
)

const minTokenLength = 16

// A Server serves a handler behind the checks that its address calls for.
type Server struct {
	listener net.Listener
	token    string
}

// Listen opens addr, which is HOST:PORT, or :PORT or PORT for loopback. Any
// host but a loopback address or "localhost" needs a token of at least 16
// characters. Where there is a token, every request must carry it, as a bearer
// token or as the password of basic authentication.
func Listen(ctx context.Context, addr, token string) (*Server, error) {
	addr, err := bindAddress(addr, token)
	if err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("cannot serve the page: %w", err)
	}
	return &Server{listener, token}, nil
}

// bindAddress decides without a resolver, which could name any address.
func bindAddress(addr, token string) (string, error) {
	if !strings.Contains(addr, ":") {
		addr = ":" + cmp.Or(addr, "8080")
	}
	host, port, err := net.SplitHostPort(addr)
	if err != nil || port == "" || strings.Trim(port, "0123456789") != "" {
		return "", fmt.Errorf("%q is no address for the page: write PORT or HOST:PORT", strings.TrimPrefix(addr, ":"))
	}
	if host == "" || strings.EqualFold(host, "localhost") {
		host = "127.0.0.1"
	}
	switch {
	case token == "" && !isLoopback(host):
		return "", fmt.Errorf("other machines could read the page at %s: set a token, or listen on 127.0.0.1", addr)
	case token != "" && len(token) < minTokenLength:
		return "", fmt.Errorf("the page's token is short enough to guess: take at least %d random characters", minTokenLength)
	}
	return net.JoinHostPort(host, port), nil
}

func isLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.IsLoopback() || strings.EqualFold(host, "localhost")
}

// URL returns where the page is.
func (s *Server) URL() string { return "http://" + s.listener.Addr().String() + "/" }

// Serve answers requests until ctx ends, then closes the listener and returns nil.
func (s *Server) Serve(ctx context.Context, h http.Handler) error {
	server := &http.Server{
		Handler:        guard(h, s.token),
		ReadTimeout:    10 * time.Second,
		WriteTimeout:   5 * time.Minute,
		IdleTimeout:    time.Minute,
		MaxHeaderBytes: 1 << 16,
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// Close frees the address of a server that will not be served.
func (s *Server) Close() error { return s.listener.Close() }

func guard(h http.Handler, token string) http.Handler {
	want := sha256.Sum256([]byte(token)) // digests have one length, so the token's stays hidden
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if token == "" {
			// A site that points its own name at 127.0.0.1 reaches this port
			// through the user's browser, but still sends that name as the host.
			host, _, err := net.SplitHostPort(r.Host)
			if err != nil {
				host = strings.Trim(r.Host, "[]")
			}
			if !isLoopback(host) {
				http.Error(w, "without a token this page answers only as localhost or a loopback address", http.StatusForbidden)
				return
			}
		} else if got := sha256.Sum256([]byte(presented(r))); subtle.ConstantTimeCompare(got[:], want[:]) != 1 {
			w.Header().Set("WWW-Authenticate", `Basic realm="gridveil", charset="UTF-8"`)
			http.Error(w, "give the token as the password, with any user name, or as a bearer token", http.StatusUnauthorized)
			return
		}
		h.ServeHTTP(w, r)
	})
}

func presented(r *http.Request) string {
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return token
	}
	_, password, _ := r.BasicAuth()
	return password
}
