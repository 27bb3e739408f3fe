// Package host asks the operating system about memory and disk.
package host
