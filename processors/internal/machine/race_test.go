//go:build race

package machine_test

const defaultSchedules, defaultMutations = 40, 1
