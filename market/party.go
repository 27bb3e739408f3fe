package market

import (
	"fmt"
	"strings"
)

// A Role is the part that a party plays.
type Role string

// The first three roles receive aggregates.
const (
	TSO       Role = "tso"       // the transmission operator
	DNO       Role = "dno"       // the distribution operator of one region
	Supplier  Role = "supplier"  // sells energy to households, or buys it
	Server    Role = "server"    // holds shares and sums them
	Registrar Role = "registrar" // enrols meters
	Producer  Role = "producer"  // sends meters' shares and marks slots done
)

// A Party is one holder of keys. Name is a DNO's region, a supplier's or a
// producer's name, or a server's number; the TSO and the registrar have none.
type Party struct {
	Role Role
	Name string
}

// ParseParty reads the form that String writes, such as "tso" or "dno-A".
func ParseParty(text string) (Party, error) {
	role, name, named := strings.Cut(text, "-")
	p := Party{Role(role), name}
	switch p.Role {
	case TSO, Registrar:
		if !named {
			return p, nil
		}
	case DNO, Supplier, Server, Producer:
		if err := CheckName(name); err != nil {
			return Party{}, fmt.Errorf("party %q: %w", text, err)
		}
		return p, nil
	}
	return Party{}, fmt.Errorf("%q is no party: write tso, registrar, server-NUMBER, dno-REGION, supplier-NAME or producer-NAME", text)
}

// String joins role and name with a hyphen.
func (p Party) String() string {
	if p.Name == "" {
		return string(p.Role)
	}
	return string(p.Role) + "-" + p.Name
}

// MarshalText writes the form of String.
func (p Party) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText reads the form of String.
func (p *Party) UnmarshalText(text []byte) (err error) {
	*p, err = ParseParty(string(text))
	return err
}

// IsRecipient reports whether p receives aggregates.
func (p Party) IsRecipient() bool { return p.Role == TSO || p.Role == DNO || p.Role == Supplier }

// Sees reports whether p is entitled to a row. Either name may be All.
func (p Party) Sees(region, supplier string) bool {
	return p.Role == TSO || p.Role == DNO && region == p.Name || p.Role == Supplier && supplier == p.Name
}
