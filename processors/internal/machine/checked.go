package machine

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/gridveil/gridveil/mpc"
	"github.com/gridveil/gridveil/schemas"
)

// computeChecked is one attempt under protocol 2. With fewer than 2τ+1 servers
// it takes the same steps without their checks. It leaves its Result in u.report.
func (m *Machine) computeChecked(u *run, in *layers, net *network) (err error) {
	w, r, a := u.window, u.round, u.attempt
	c := &computation{Machine: m, run: u, checked: m.canCheck(a.live)}
	newSession := mpc.NewSession
	if c.verified = c.checked; c.checked {
		newSession = mpc.NewCheckedSession
	}
	if c.session, err = newSession(m.Ring.Scheme, m.self, a.live.IDs(), net, m.Random); err != nil {
		return err
	}
	c.verified = c.verified && !m.pickedByFew(r, a.standIns.servers())
	// Who counts. Nothing is opened before the control log has that.
	fresh, old, err := c.admit(in, net)
	if err != nil {
		return err
	}
	// What the accounts hold: all that was held before, and this round's sums.
	book, err := c.carry()
	if err == nil && r.sweep == nil {
		err = c.feed(book, fresh, old)
	}
	if err != nil {
		return err
	}
	// What is released. An earlier attempt may have fixed that, and its outputs left.
	o := r.outcome
	if o == nil {
		o, err = c.decide(book)
	}
	if err == nil {
		err = c.session.Verify()
	}
	if err != nil {
		return err
	}
	cells := book.release(o.released, r.sweep != nil)
	report := &schemas.Result{
		Round: r.number, Attempt: len(r.attempts), Released: o.released, Held: o.held,
		Verified: c.verified && (r.outcome == nil || r.outcome.verified),
	}
	u.report = report
	report.Accounts, err = m.sealAccounts(w.slot, a, book, cells)
	return err
}

// A computation is the state of computeChecked.
type computation struct {
	*Machine
	run      *run
	session  *mpc.Session
	checked  bool
	verified bool // so far
}

// admit repairs and checks the round's sharings, has the control log fix who is
// left out, and returns the rows of the new sharings and of the replaced.
func (c *computation) admit(in *layers, net *network) (fresh, old *table, err error) {
	u, r := c.run, c.run.round
	if r.sweep != nil {
		return nil, nil, nil
	}
	var own verdict
	if own.deferred, err = c.newCopying(net).fill(in); err != nil {
		return nil, nil, err
	}
	corrected := in[1].meters.without(&own.deferred)
	own.unchanged = corrected.where(func(meter uint32) bool { return bytes.Equal(in[0].shares.id(meter), in[1].shares.id(meter)) })
	fresh, old = in[0].shares.table(&in[0].meters), in[1].shares.table(&in[1].meters)
	skipped := own.all()
	if own.invalid, err = c.check(in, fresh, old, in[0].meters.without(&skipped)); err != nil {
		return nil, nil, err
	}
	u.verdict = own.record(r.number)
	for r.verdict == nil {
		if !net.pause(struct{}{}) {
			return nil, nil, errStopped
		}
	}
	// The verdict may be an earlier attempt's. It stands, so that no two attempts
	// differ by a meter: this one waits if it lacks a share, and is not verified
	// if a meter that was never checked turns out to be invalid. One that was checked
	// can only turn so in legacy shares, which may be another reading to other servers.
	if own.deferred.within(&r.roster.meters).count > 0 {
		return nil, nil, errStopped
	}
	if bad := own.invalid.within(&r.roster.meters); bad.count > 0 {
		if r.verdict.checked && c.Audit == nil {
			return nil, nil, fmt.Errorf("%w: %d readings are not what they were in an earlier attempt", mpc.ErrCheck, bad.count)
		}
		if c.verified = false; c.Audit != nil && r.outcome.verified {
			u.window.report(altered, fmt.Sprintf("%d readings of revision %d fail the checks that the control topic says they passed", bad.count, r.revision))
		}
	}
	c.verified = c.verified && in[0].legacy.within(&r.roster.meters).count == 0
	return fresh, old, nil
}

// check returns those of the meters whose sharings are invalid.
func (c *computation) check(in *layers, fresh, old *table, meters meterSet) (invalid meterSet, _ error) {
	algorithm := c.run.window.terms.Algorithm
	// sift takes out of meters those that a test finds among some of them.
	sift := func(some meterSet, test func(*meterSet) ([]int, error)) error {
		ranks, err := test(&some)
		bad := some.numbered(ranks)
		invalid.addAll(&bad)
		meters = meters.without(&bad)
		return err
	}
	if c.checked {
		err := sift(meters.within(&in[0].legacy), func(s *meterSet) ([]int, error) { return c.session.Crooked(fresh.rowsOf(s), fresh.width) })
		if err != nil {
			return invalid, err
		}
		if err := sift(meters, func(s *meterSet) ([]int, error) { return c.session.Screen(algorithm, fresh.rowsOf(s)) }); err != nil {
			return invalid, err
		}
	}
	// A correction that moved a meter would let its two cells be subtracted.
	return invalid, sift(meters.within(&in[1].meters), func(s *meterSet) ([]int, error) {
		if c.checked {
			return c.session.Moved(algorithm, old.rowsOf(s), fresh.rowsOf(s))
		}
		return c.movedUnchecked(slices.Concat(old.rowsOf(s)...), slices.Concat(fresh.rowsOf(s)...), fresh.width)
	})
}

// movedUnchecked serves deployments with too few servers to multiply, which run
// NIAA. It opens how each count of a row has changed, which is not at all for a
// valid correction.
func (c *computation) movedUnchecked(before, after []mpc.Element, width int) (rows []int, _ error) {
	mpc.SubFrom(after, before)
	counts := make([]mpc.Element, len(after)/2)
	for i := range counts {
		counts[i] = after[2*i+1]
	}
	if err := c.session.Open(counts); err != nil {
		return nil, err
	}
	for i, change := range counts {
		if change != 0 {
			rows = append(rows, 2*i/width)
		}
	}
	return slices.Compact(rows), nil
}
