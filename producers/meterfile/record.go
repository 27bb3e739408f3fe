package meterfile

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/gridveil/gridveil/internal/table"
)

var (
	errNegative = errors.New("the energy is negative; for a column that nets export against import, give --column net=HEADER")
	errYears    = errors.New("the time is outside the years 1970 to 2199")
)

// partyColumns are those of a meter's region and suppliers.
type partyColumns struct{ region, importer, exporter int }

func (c *columns) takeParties() partyColumns {
	return partyColumns{c.take("region", regionNames), c.take("import_supplier", importerNames), c.take("export_supplier", exporterNames)}
}

func (s *store) partiesIn(t *table.Table, c partyColumns) (parties, error) {
	var names [3]string
	for i, column := range [...]int{c.region, c.importer, c.exporter} {
		if !t.Empty(column) {
			names[i] = t.Text(column)
		}
	}
	p, err := s.parties(names[0], names[1], names[2])
	if err != nil {
		return p, t.Errorf("%w", err)
	}
	return p, nil
}

// A record reads what the tabular layouts have in common: whose values a row
// holds, and of which register, unit and quality.
type record struct {
	*source
	table   *table.Table
	columns *columns

	meterColumn, deviceColumn, unitColumn, statusColumn int
	partyColumns                                        partyColumns
	registerColumns                                     []int

	titleUnit unit
	routes    map[routeKey]*route
	statuses  map[string]status

	// Of the current row:
	place    place
	stream   stream
	register string
	status   status
}

type status struct{ estimated, zero, void bool }

// A field is a column of values, or all those of a row a day.
type field struct {
	column int
	label  string
	meaning
	paired bool   // the table has a field for each direction, so a register cannot change it
	meter  uint32 // with --meter-columns
	plain  *route // where no cell of the row can change the route
}

type routeKey struct {
	field          *field
	register, unit string
}

// A route leads values to a channel, or nowhere if it has none.
type route struct {
	channel, netExport *channel
	unit               unit
	stated             bool // the unit is no assumption
}

func newRecord(t *table.Table, src *source) (*record, error) {
	c := newColumns(t, src.store.mapping)
	r := &record{source: src, table: t, columns: c, routes: map[routeKey]*route{}, statuses: map[string]status{}}
	r.meterColumn, r.deviceColumn = c.take("meter", meterNames), c.take("", deviceNames)
	r.partyColumns = c.takeParties()
	r.unitColumn, r.statusColumn = c.take("unit", unitNames), c.take("status", statusNames)
	if r.registerColumns = c.mapped("register"); r.registerColumns == nil && !src.own {
		for i := c.take("", registerNames); i >= 0; i = c.take("", registerNames) {
			r.registerColumns = append(r.registerColumns, i)
		}
	}
	for _, title := range t.Titles {
		// A title's kW may be the connection's size, so only energy counts.
		if u := unitIn(table.Words(strings.Join(title, " "))); u.name != "" && !u.power {
			r.titleUnit = u
		}
	}
	if r.meterColumn < 0 && src.store.options.Meter == "" {
		return r, r.takeID()
	}
	return r, t.Err()
}

// takeID accepts a column named id as the meter if it is no row number.
func (r *record) takeID() error {
	column := r.columns.take("", "id")
	if column < 0 {
		return r.table.Err()
	}
	seen, numbers := map[string]bool{}, true
	r.table.Survey(func(cells []string) bool {
		if column < len(cells) && cells[column] != "" {
			if numbers = numbers && len(cells[column]) < 8 && strings.Trim(cells[column], "0123456789") == ""; seen[cells[column]] || !numbers {
				r.meterColumn = column
			}
			seen[strings.Clone(cells[column])] = true
		}
		return r.meterColumn < 0
	})
	if r.meterColumn < 0 {
		return r.table.Errorf("the column id may number rows or meters; give --column meter=id or --column skip=id")
	}
	return nil
}

// readRow takes in the current row's meter, parties, register and status.
func (r *record) readRow() (err error) {
	t, s := r.table, r.store
	name := r.stem
	if r.meterColumn >= 0 {
		if name = t.Text(r.meterColumn); t.Empty(r.meterColumn) {
			return t.CellError(r.meterColumn, errors.New("the meter's id is missing"))
		}
	}
	if r.place.line = t.Line(); name != s.meters.names[r.place.meter] || name == "" {
		if r.place.meter, err = s.meterID(name); err != nil {
			return t.Errorf("%w", err)
		}
	}
	if r.deviceColumn >= 0 {
		if r.stream.device, err = s.devices.id(t.Text(r.deviceColumn)); err != nil {
			return t.CellError(r.deviceColumn, err)
		}
	}
	r.register = ""
	for i, column := range r.registerColumns {
		if i > 0 {
			r.register += "\n"
		}
		r.register += t.Text(column)
	}
	r.readStatus()
	r.stream.parties, err = s.partiesIn(t, r.partyColumns)
	return err
}

func (s *store) meterID(name string) (uint32, error) {
	if name == "" {
		return 0, errors.New("the meter has no name; give it one with --meter")
	}
	return s.meters.id(name)
}

func (r *record) readStatus() {
	text := r.table.Text(r.statusColumn)
	var known bool
	if r.status, known = r.statuses[text]; known {
		return
	}
	key := table.Key(text)
	yes := slices.Contains([]string{"true", "yes", "y", "1"}, key) && estimateWords.any(table.Words(r.table.Header[r.statusColumn]))
	r.status = status{estimated: yes || key == "e" || key == "s" || estimateWords.any(table.Words(text)), zero: zeroStatuses[key], void: voidStatuses[key]}
	if len(r.statuses) < maxChannels {
		r.statuses[strings.Clone(text)] = r.status
	}
}

// routeOf decides, once for each register and unit, where a field's values go.
func (r *record) routeOf(f *field) (*route, error) {
	if f.plain != nil {
		return f.plain, nil
	}
	key := routeKey{f, r.register, r.table.Text(r.unitColumn)}
	if to, ok := r.routes[key]; ok {
		return to, nil
	}
	to, err := r.newRoute(f, key.unit)
	if err != nil {
		return nil, err
	}
	if len(r.registerColumns) == 0 && r.unitColumn < 0 {
		f.plain = to
	} else if len(r.routes) < maxChannels {
		r.routes[routeKey{f, strings.Clone(key.register), strings.Clone(key.unit)}] = to
	}
	return to, nil
}

func (r *record) newRoute(f *field, unitText string) (*route, error) {
	m, label, unknown := f.meaning, f.label, ""
	directed := false // by a register, which goes before a header such as Consumption
	for part := range strings.SplitSeq(r.register, "\n") {
		if part == "" {
			continue
		}
		given := meaningOf(part)
		switch choice := r.store.mapping.channels[fold(part)]; choice {
		case "skip":
			return &route{}, nil
		case "import", "export":
			given = meaning{directed: true, tariff: fold(part), unit: given.unit, form: given.form}
			if choice == "export" {
				given.direction = exported
			}
		}
		switch {
		case given.other, given.price && !given.directed && !given.unknown:
			r.notef("left out the register %q, which is not electrical energy to or from the grid", part)
			return &route{}, nil
		case given.directed && !f.paired:
			m.direction, directed = given.direction, true
		case given.unknown && !f.paired:
			unknown = part
		}
		if label += " " + part; label == f.label+" "+part && !f.paired {
			label = part
		}
		m.tariff, m.unit, m.form = m.tariff+given.tariff, cmp.Or(m.unit, given.unit), max(m.form, given.form)
	}
	if unknown != "" && !directed {
		return nil, r.table.Errorf("the register %q is not known; give --channel '%s=import', or =export, or =skip", unknown, unknown)
	}
	if !r.table.Empty(r.unitColumn) {
		stated := meaningOf(unitText)
		switch {
		case stated.other:
			r.notef("left out the values in %s, which are not electrical energy", unitText)
			return &route{}, nil
		case stated.unit.name == "" || m.unit.name != "" && m.unit != stated.unit:
			return nil, r.table.CellError(r.unitColumn, errors.New("the unit is none of Wh, kWh, MWh, W, kW and MW, or is not the one in the header"))
		}
		m.unit = stated.unit
	}
	flagged := units[table.Key(r.store.options.Unit)]
	if flagged.name != "" && m.unit.name != "" && flagged != m.unit {
		r.notef("the file states %s, so --unit does not apply to it", m.unit.name)
	}
	to := &route{unit: cmp.Or(m.unit, flagged, r.titleUnit, units["kwh"]), stated: cmp.Or(m.unit, flagged, r.titleUnit).name != ""}
	if to.unit.power {
		m.form = formInterval
	}
	if m.net && !m.directed {
		m.form = formInterval
		to.netExport = r.channel(label, exported, m.tariff, m.form)
	}
	to.channel = r.channel(label, m.direction, m.tariff, m.form)
	return to, nil
}

// isVoid reports whether a cell adds nothing: it is empty or zero.
func (r *record) isVoid(column int) bool {
	if r.table.Empty(column) {
		return true
	}
	value, _, err := r.table.Quantity(column)
	return err == nil && value.Coef == 0
}

// addCell stores the value in one column of the current row.
func (r *record) addCell(f *field, column int, flags uint8) error {
	t := r.table
	to, err := r.routeOf(f)
	if err != nil || to.channel == nil {
		return err
	}
	r.stream.channel, r.stream.unit = to.channel, to.unit
	var value table.Decimal
	switch empty := t.Empty(column); {
	case empty && r.status.zero:
	case empty || r.status.void:
		if r.empties++; r.place.first == r.place.second {
			return nil
		}
		flags |= flagAbsent
	default:
		var suffix string
		if value, suffix, err = t.Quantity(column); err != nil {
			return err
		}
		if suffix != "" {
			if r.stream.unit = units[strings.ToLower(suffix)]; r.stream.unit.name == "" || to.stated && r.stream.unit != to.unit {
				return t.CellError(column, fmt.Errorf("this is not a number of %s", to.unit.name))
			}
		}
		r.assumedUnit = r.assumedUnit || !to.stated && suffix == ""
		if r.status.estimated {
			r.estimates++
		}
	}
	if to.netExport != nil {
		err = r.store.addNet(r.place, r.stream, to.netExport, value, flags)
	} else {
		err = r.store.add(r.place, r.stream, value, flags)
	}
	if err != nil {
		return t.CellError(column, err)
	}
	return nil
}

// finish notes what was assumed of the table as a whole.
func (r *record) finish() error {
	r.unused = r.columns.unused()
	if r.assumedUnit {
		r.notef("it states no unit, so kWh is assumed; if that is wrong, give --unit")
	}
	return r.table.Err()
}
