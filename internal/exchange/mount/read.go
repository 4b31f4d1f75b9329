package mount

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// dataLink is the symbolic link that the kubelet swaps to change all files at once.
const dataLink = "..data"

// maxSwaps bounds how often ReadFiles starts again because the files were swapped.
const maxSwaps = 100

// ErrNoMember reports that a folder has no such member.
var ErrNoMember = errors.New("no such credential")

// Files are one member of a batch, with what belongs to it. An absent file is nil.
type Files struct {
	Credential []byte
	HolderKey  []byte
	IssuerKeys []byte
	// InBatch says that the folder has more than one member.
	InBatch bool
}

// MemberOf returns the member that a credential file of this name holds.
func MemberOf(name string) (member int, ok bool) {
	if digits, found := strings.CutPrefix(name, CredentialFile(0)+"-"); found {
		member, _ = strconv.Atoi(digits) // the comparison below refuses what is no number
	}
	return member, member >= 0 && name == CredentialFile(member)
}

// Read returns a member's files. In a folder that the kubelet keeps, they are all
// of one version of the Secret.
func Read(dir string, member int) (Files, error) {
	read, err := ReadFiles(dir, CredentialFile(member), HolderKeyFile(member), IssuerKeysFile, CredentialFile(1))
	files := Files{
		Credential: read[CredentialFile(member)],
		HolderKey:  read[HolderKeyFile(member)],
		IssuerKeys: read[IssuerKeysFile],
		InBatch:    read[CredentialFile(1)] != nil,
	}
	if err == nil && files.Credential == nil {
		err = fmt.Errorf("%w: %s has no file %s", ErrNoMember, dir, CredentialFile(member))
	}
	return files, err
}

// ReadFiles returns those of the named files that exist. In a folder that the
// kubelet keeps, they are all of one version.
func ReadFiles(dir string, names ...string) (map[string][]byte, error) {
	for range maxSwaps {
		version := versionOf(dir)
		files, err := readVersion(version, names)
		// The kubelet deletes a version only after it has moved the link.
		if versionOf(dir) == version {
			return files, err
		}
	}
	return nil, fmt.Errorf("the files in %s change faster than they can be read", dir)
}

// versionOf returns the folder that holds the current files.
func versionOf(dir string) string {
	switch target, err := os.Readlink(filepath.Join(dir, dataLink)); {
	case err != nil:
		return dir
	case filepath.IsAbs(target):
		return target
	default:
		return filepath.Join(dir, target)
	}
}

func readVersion(dir string, names []string) (map[string][]byte, error) {
	if _, err := os.Stat(dir); err != nil {
		return nil, err
	}
	files := map[string][]byte{}
	for _, name := range names {
		switch data, err := os.ReadFile(filepath.Join(dir, name)); {
		case err == nil:
			files[name] = data
		case !errors.Is(err, fs.ErrNotExist):
			return nil, err
		}
	}
	return files, nil
}
