// Package algorithms finds an aggregation algorithm by its name.
package algorithms

import (
	"fmt"

	"github.com/gridveil/gridveil/market"
	"github.com/gridveil/gridveil/mpc"
)

// New returns the named algorithm for so many suppliers. NIAA's vectors have
// at least the given positions, and grow beyond them in steps of 8.
func New(name string, suppliers, positions int) (mpc.Algorithm, error) {
	switch name {
	case "niaa":
		if positions == 0 {
			positions = suppliers
		}
		for positions < suppliers {
			positions = min(positions+8, market.MaxSuppliers)
		}
		return mpc.NIAA(positions), nil
	case "naa":
		return mpc.NAA(suppliers), nil
	case "ncaa":
		return mpc.NCAA(suppliers), nil
	case Baseline:
		return trad{suppliers}, nil
	}
	return nil, fmt.Errorf("no algorithm is named %q: take niaa, naa or ncaa", name)
}

// Live returns how many servers must be live, or why the setting is
// impossible. With hideCounts the small-cell test must run on shares.
func Live(name string, servers, threshold int, hideCounts bool) (int, error) {
	algorithm, err := New(name, 1, 0)
	if err != nil {
		return 0, err
	}
	if name != Baseline && threshold < 1 {
		return 0, fmt.Errorf("a threshold of %d would show every reading to each server: take 1 or more", threshold)
	}
	if err := (mpc.Scheme{Servers: servers, Threshold: threshold}).Check(); err != nil {
		return 0, err
	}
	live, why := algorithm.Live(threshold), name
	if hideCounts && live < 2*threshold+1 {
		live, why = 2*threshold+1, "the strict setting"
	}
	if live > servers {
		return 0, fmt.Errorf("%s needs %d servers at threshold %d, and there are %d: add servers or lower the threshold", why, live, threshold, servers)
	}
	return live, nil
}
