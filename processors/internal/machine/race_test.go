//go:build race

package machine_test

const defaultSchedules = 40
