// Package atomicfile writes files so that a failure or an interrupt leaves
// nothing half written.
package atomicfile

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// A File is one file to write into a folder.
type File struct {
	Name  string
	Mode  fs.FileMode // 0644 if zero
	Write func(io.Writer) error
}

// Write replaces the file at path with what write produces.
func Write(ctx context.Context, path string, mode fs.FileMode, write func(io.Writer) error) error {
	return WriteAll(ctx, filepath.Dir(path), File{filepath.Base(path), mode, write})
}

// WriteAll writes every file under a temporary name and only then renames them
// all. It makes dir if need be, and on failure removes the folders it made.
func WriteAll(ctx context.Context, dir string, files ...File) (err error) {
	made := MissingFolders(dir)
	var staged []string
	defer func() {
		if err != nil {
			for _, path := range append(staged, made...) {
				_ = os.Remove(path) // the first failure is the one to report
			}
		}
	}()
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return fmt.Errorf("cannot make the folder %s: %w", dir, err)
	}
	for _, f := range files {
		target := filepath.Join(dir, f.Name)
		if info, err := os.Stat(target); err == nil && !info.Mode().IsRegular() {
			return fmt.Errorf("cannot write %s: something other than a file has that name", target)
		}
		tmp, err := os.CreateTemp(dir, ".gridveil-*")
		if err != nil {
			return fmt.Errorf("cannot write in %s: %w", dir, err)
		}
		staged = append(staged, tmp.Name())
		if err := errors.Join(fill(tmp, f), tmp.Close(), ctx.Err()); err != nil {
			return fmt.Errorf("cannot write %s: %w", target, err)
		}
	}
	for i, f := range files {
		if err := os.Rename(staged[i], filepath.Join(dir, f.Name)); err != nil {
			return err
		}
	}
	return nil
}

func fill(tmp *os.File, f File) error {
	w := bufio.NewWriterSize(tmp, 1<<16)
	if err := f.Write(w); err != nil {
		return err
	}
	if f.Mode == 0 {
		f.Mode = 0o644
	}
	return errors.Join(w.Flush(), tmp.Chmod(f.Mode), tmp.Sync())
}

// MissingFolders lists dir and its parents that do not exist, deepest first.
func MissingFolders(dir string) (missing []string) {
	for dir = filepath.Clean(dir); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		missing = append(missing, dir)
	}
	return missing
}
