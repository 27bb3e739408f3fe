package mpc

import (
	"errors"
	"fmt"
	"io"
	"math/bits"
	"slices"
)

// MaxServers is the most servers that a Scheme can have.
const MaxServers = 9

// ErrInconsistent says that shares disagree, and that too few of them agree to
// tell which are wrong.
var ErrInconsistent = errors.New("mpc: the shares are inconsistent")

// A Scheme is Shamir sharing among servers 1 to Servers, whose ids are their
// evaluation points. Any Threshold (τ) shares say nothing of the secret, and
// one more determine it. With τ = 0 a share is the secret itself.
type Scheme struct{ Servers, Threshold int }

// Check says why the scheme is impossible.
func (s Scheme) Check() error {
	if s.Servers < 1 || s.Servers > MaxServers {
		return fmt.Errorf("mpc: the number of servers must be 1 to %d, not %d", MaxServers, s.Servers)
	}
	if s.Threshold < 0 || s.Threshold >= s.Servers {
		return fmt.Errorf("mpc: with %d servers the threshold must be 0 to %d, not %d", s.Servers, s.Servers-1, s.Threshold)
	}
	return nil
}

// checkQuorum says why servers are not τ+1 or more distinct servers of a valid scheme.
func (s Scheme) checkQuorum(servers []int) error {
	if err := s.Check(); err != nil {
		return err
	}
	for i, id := range servers {
		if id < 1 || id > s.Servers {
			return fmt.Errorf("mpc: there is no server %d among %d", id, s.Servers)
		}
		if slices.Contains(servers[:i], id) {
			return fmt.Errorf("mpc: server %d is named twice", id)
		}
	}
	if len(servers) <= s.Threshold {
		return fmt.Errorf("mpc: threshold %d needs %d servers, but there are %d", s.Threshold, s.Threshold+1, len(servers))
	}
	return nil
}

// Split shares each element of secret. Server i gets the vector at index i − 1.
func (s Scheme) Split(secret []Element, random io.Reader) ([][]Element, error) {
	if err := s.Check(); err != nil {
		return nil, err
	}
	shares := make([][]Element, s.Servers)
	for i := range shares {
		shares[i] = make([]Element, len(secret))
	}
	for _, share := range shares[:s.Threshold] {
		if err := draw(share, random); err != nil {
			return nil, err
		}
	}
	NewDealer(s).Complete(secret, shares)
	return shares, nil
}

// A Dealer completes sharings whose first τ shares are chosen elsewhere, so
// that those servers can derive theirs from a key and be sent nothing. It is
// safe for concurrent use.
type Dealer struct {
	scheme  Scheme
	weights [][]Element // for each server above τ, of the values at 0 to τ
}

// NewDealer returns the dealer for s. It panics if s fails its Check.
func NewDealer(s Scheme) *Dealer {
	if err := s.Check(); err != nil {
		panic(err)
	}
	given := make([]int, s.Threshold+1)
	for i := range given {
		given[i] = i
	}
	d := &Dealer{scheme: s}
	for id := s.Threshold + 1; id <= s.Servers; id++ {
		d.weights = append(d.weights, lagrange(given, id))
	}
	return d
}

// Complete fills shares[τ:] so that shares is a sharing of secret. The caller
// gives shares[:τ], which must be uniform and used for no other secret. There
// is one vector a server, each as long as secret.
func (d *Dealer) Complete(secret []Element, shares [][]Element) {
	if d.scheme == (Scheme{Servers: 3, Threshold: 1}) {
		extendLine(shares[1][:len(secret)], shares[2], secret, shares[0])
		return
	}
	t := d.scheme.Threshold
	given := [MaxServers][]Element{secret}
	copy(given[1:], shares[:t])
	for i, weights := range d.weights {
		weigh(shares[t+i][:len(secret)], weights, given[:])
	}
}

// Combine returns the secret behind shares, where shares[i] is from servers[i].
//
// Shares beyond τ+1 check the result. If some disagree, Combine leaves out the
// fewest servers that it must and returns them, sorted, as wrong. It does so
// only if 2τ+1 servers remain, so that τ liars cannot lead it to a false
// secret, and only if no other choice is as good, which for e wrong servers
// takes τ+1+2e shares. Otherwise the error is ErrInconsistent.
func (s Scheme) Combine(servers []int, shares [][]Element) (secret []Element, wrong []int, err error) {
	if err := s.checkQuorum(servers); err != nil {
		return nil, nil, err
	}
	if len(shares) != len(servers) {
		return nil, nil, fmt.Errorf("mpc: got %d share vectors for %d servers", len(shares), len(servers))
	}
	for i, share := range shares {
		if len(share) != len(shares[0]) {
			return nil, nil, fmt.Errorf("mpc: server %d has %d shares, but server %d has %d", servers[i], len(share), servers[0], len(shares[0]))
		}
	}
	secret = make([]Element, len(shares[0]))
	if s.interpolate(secret, servers, shares) {
		return secret, nil, nil
	}
	m, t := len(servers), s.Threshold
	for e := 1; m-e >= 2*t+1 && m >= t+1+2*e; e++ {
		for _, suspects := range subsets(m, e) {
			if s.interpolate(secret, pick(servers, ^suspects), pick(shares, ^suspects)) {
				wrong = pick(servers, suspects)
				slices.Sort(wrong)
				return secret, wrong, nil
			}
		}
	}
	return nil, nil, ErrInconsistent
}

// interpolate fills secret, if all the shares lie on polynomials of degree τ.
func (s Scheme) interpolate(secret []Element, servers []int, shares [][]Element) bool {
	base := servers[:s.Threshold+1]
	for i := len(base); i < len(servers); i++ {
		weigh(secret, lagrange(base, servers[i]), shares)
		if !slices.Equal(secret, shares[i]) {
			return false
		}
	}
	weigh(secret, lagrange(base, 0), shares)
	return true
}

// inverses holds 1/d for every distance d between two evaluation points.
var inverses = func() (table [MaxServers + 1]Element) {
	for d := range table {
		table[d] = invert(Element(d))
	}
	return table
}()

// lagrange returns the weights that turn a polynomial's values at points into
// its value at x. Its degree must be less than the number of points.
func lagrange(points []int, x int) []Element {
	weights := make([]Element, len(points))
	for i, p := range points {
		w := Element(1)
		for _, q := range points {
			if q < p {
				w = mul(w, mul(sub(Element(x), Element(q)), inverses[p-q]))
			} else if q > p {
				w = mul(w, mul(sub(Element(q), Element(x)), inverses[q-p]))
			}
		}
		weights[i] = w
	}
	return weights
}

// subsets returns every choice of k among n as a bit mask. They come in Gray
// code order, in which each differs from the last by one swap.
func subsets(n, k int) []uint {
	var masks []uint
	for i := range uint(1) << n {
		if gray := i ^ i>>1; bits.OnesCount(gray) == k {
			masks = append(masks, gray)
		}
	}
	return masks
}

// pick returns the items whose bits are set in mask.
func pick[T any](items []T, mask uint) []T {
	var picked []T
	for i, item := range items {
		if mask>>i&1 == 1 {
			picked = append(picked, item)
		}
	}
	return picked
}
