//go:build !amd64 || purego

package mpc

func onEveryPath[T interface{ Run(string, func(T)) bool }](t T, do func(T)) { t.Run("portable", do) }
