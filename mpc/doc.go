// Package mpc sums meter readings by supplier on Shamir shares, with the three
// algorithms of Mustafa, Cleemput, Aly and Abidin, "A Secure and
// Privacy-preserving Protocol for Smart Metering Operational Data Collection".
//
// A meter encodes its reading with an [Algorithm] and splits it under a
// [Scheme]. Each server runs the algorithm's other half in a [Session], which
// talks to the other servers through a [Network]. A recipient combines the
// servers' shares of the [Cells].
//
// Any τ servers that follow the protocol learn nothing but what an algorithm
// says that it opens. A server that deviates during a multiplication or a
// shuffle can falsify the result, and is not detected.
package mpc
