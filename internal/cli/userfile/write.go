package userfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// A File is to be written.
type File struct {
	Path   string
	Data   []byte
	Public bool // anyone may read it; otherwise its mode is 0600
}

// Write writes each file whole. Unless replace is set, it writes none if one of
// them exists, and fails with [fs.ErrExist].
func Write(files []File, replace bool) error {
	if replace {
		return replaceAll(files)
	}
	for i, file := range files {
		if err := create(file); err != nil {
			for _, made := range files[:i] {
				_ = os.Remove(made.Path) // the first error says more
			}
			return err
		}
	}
	return nil
}

func create(file File) error {
	f, err := os.OpenFile(file.Path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s: %w", file.Path, fs.ErrExist)
	}
	if err != nil {
		return err
	}
	if err = fill(f, file); err != nil {
		_ = os.Remove(file.Path) // the first error says more
	}
	return err
}

// replaceAll touches no old file until all the new ones are on the disk.
func replaceAll(files []File) error {
	drafts := make([]string, len(files))
	for i, file := range files {
		if info, err := os.Stat(file.Path); err == nil && !info.Mode().IsRegular() {
			return fmt.Errorf("%s is not a regular file, so it is not replaced", file.Path)
		}
		f, err := os.CreateTemp(filepath.Dir(file.Path), ".sdjwt-*")
		if err != nil {
			return err
		}
		drafts[i] = f.Name()
		defer os.Remove(f.Name())
		if err := fill(f, file); err != nil {
			return err
		}
	}
	for i, file := range files {
		if err := os.Rename(drafts[i], file.Path); err != nil {
			return err
		}
	}
	return nil
}

func fill(f *os.File, file File) error {
	_, err := f.Write(file.Data)
	if err == nil && file.Public {
		err = f.Chmod(0o644)
	}
	return errors.Join(err, f.Sync(), f.Close())
}
