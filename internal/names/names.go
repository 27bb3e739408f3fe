// Package names turns users' text into names that are safe as files and topics.
package names

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"unicode"

	"github.com/gridveil/gridveil/market"
)

// maxLength leaves room for a prefix or an extension within the 249 characters
// of a topic name and the 255 bytes of a file name.
const maxLength = 120

// Topic returns the party's part of a topic, group or principal name. Bytes
// other than ASCII letters, digits and hyphens become _XX, so no two parties
// share a name, also where Kafka takes '.' and '_' for one character.
func Topic(p market.Party) string {
	return escape(p.String(), "_", func(r rune) bool {
		return r == '-' || r < unicode.MaxASCII && (unicode.IsLetter(r) || unicode.IsDigit(r))
	})
}

// Files returns a file name without extension for each party. Characters that
// a file system treats specially become %XX. Parties whose names differ only
// in letter case, which some file systems ignore, get a digest as well.
func Files(parties []market.Party) map[market.Party]string {
	files := make(map[market.Party]string, len(parties))
	uses := map[string]int{}
	for _, p := range parties {
		files[p] = escape(p.String(), "%", func(r rune) bool {
			// Latin letters have one composed spelling, and combining marks are
			// escaped, so a file system that normalises cannot merge two names.
			return strings.ContainsRune("-_ .", r) || r < 0x1c4 && (unicode.IsLetter(r) || unicode.IsDigit(r))
		})
		uses[fold(files[p])]++
	}
	for p, file := range files {
		if uses[fold(file)] > 1 {
			files[p] = file + digest(p.String(), "%")
		}
	}
	return files
}

func fold(name string) string { return strings.ToLower(strings.ToUpper(name)) }

func escape(text, mark string, plain func(rune) bool) string {
	var b strings.Builder
	for _, r := range text {
		if b.Len() > maxLength {
			return b.String() + digest(text, mark)
		}
		if plain(r) {
			b.WriteRune(r)
			continue
		}
		for _, c := range []byte(string(r)) {
			fmt.Fprintf(&b, "%s%02X", mark, c)
		}
	}
	return b.String()
}

// digest starts with the mark and a letter that no escape has after it.
func digest(text, mark string) string {
	sum := sha256.Sum256([]byte(text))
	return fmt.Sprintf("%sh%x", mark, sum[:10])
}
