package schemas

import "math/bits"

// Servers is a set of servers: bit j−1 stands for server j.
type Servers uint16

// ServersOf returns the set of the given servers. An id that no set can hold is left out.
func ServersOf(ids ...int) (s Servers) {
	for _, id := range ids {
		s |= 1 << uint(id-1)
	}
	return s
}

// Has reports whether server id is in the set.
func (s Servers) Has(id int) bool { return id >= 1 && s>>(id-1)&1 == 1 }

// Count returns the size of the set.
func (s Servers) Count() int { return bits.OnesCount16(uint16(s)) }

// IDs lists the set in ascending order.
func (s Servers) IDs() (ids []int) {
	for ; s != 0; s &= s - 1 {
		ids = append(ids, bits.TrailingZeros16(uint16(s))+1)
	}
	return ids
}
