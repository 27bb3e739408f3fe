package deployment

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/gridveil/gridveil/internal/algorithms"
	"github.com/gridveil/gridveil/market"
)

const maxFileBytes = 16 << 20

// Load reads and checks a deployment file.
func Load(path string) (*Deployment, error) {
	d, err := load[Deployment](path)
	if err == nil && d.Algorithm == algorithms.Baseline {
		err = fmt.Errorf("%s sums in the clear and is for benchmarks only", algorithms.Baseline)
	}
	if err == nil {
		err = d.Check()
	}
	if err != nil {
		return nil, fmt.Errorf("deployment file %s: %w", path, err)
	}
	return d, nil
}

// Encode writes the deployment file.
func (d *Deployment) Encode(w io.Writer) error { return encode(w, d) }

type secretFile struct {
	Version int          `json:"version"`
	Party   market.Party `json:"party"`
	Seeds   []Bytes32    `json:"seeds"`
}

// LoadSecret reads a party's secret file.
func LoadSecret(path string) (*Secret, error) {
	file, err := load[secretFile](path)
	if err == nil && (len(file.Seeds) == 0 || file.Party.Role == "") {
		err = errors.New("it names no party or holds no seed")
	}
	if err != nil {
		return nil, fmt.Errorf("secret file %s: %w", path, err)
	}
	s := &Secret{Party: file.Party}
	for _, seed := range file.Seeds {
		s.Seeds = append(s.Seeds, Seed(seed))
	}
	return s, nil
}

// Encode writes the secret file, which only its owner should be able to read.
func (s *Secret) Encode(w io.Writer) error {
	file := secretFile{Version: Version, Party: s.Party}
	for _, seed := range s.Seeds {
		file.Seeds = append(file.Seeds, Bytes32(seed))
	}
	return encode(w, &file)
}

func encode[T Deployment | secretFile](w io.Writer, v *T) error {
	e := json.NewEncoder(w)
	e.SetIndent("", "  ")
	e.SetEscapeHTML(false)
	return e.Encode(v)
}

func load[T Deployment | secretFile](path string) (*T, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxFileBytes {
		return nil, fmt.Errorf("it is over the limit of %d MiB", maxFileBytes>>20)
	}
	return decode[T](bytes.TrimPrefix(data, []byte("\xef\xbb\xbf")))
}

func decode[T Deployment | secretFile](data []byte) (*T, error) {
	var head struct {
		Version int `json:"version"`
	}
	var syntax *json.SyntaxError
	if err := json.Unmarshal(data, &head); errors.As(err, &syntax) {
		// The library's message quotes a character, which may be part of a seed.
		return nil, fmt.Errorf("line %d: not valid JSON in UTF-8", 1+bytes.Count(data[:syntax.Offset], []byte("\n")))
	} else if err != nil {
		return nil, err
	}
	if head.Version != Version {
		return nil, fmt.Errorf("it has format version %d, and this release reads version %d", head.Version, Version)
	}
	v := new(T)
	d := json.NewDecoder(bytes.NewReader(data))
	d.DisallowUnknownFields()
	return v, d.Decode(v)
}
