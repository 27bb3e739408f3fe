package meterfile

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/gridveil/gridveil/market"
)

// Inspect reads the files as [Read] does, and returns a report for people on
// how they were understood. Meters need no region or supplier here. The report
// has totals in the clear, so it is for whoever holds the files.
func Inspect(ctx context.Context, paths []string, o Options) (string, error) {
	s, err := newStore(o)
	if err != nil {
		return "", err
	}
	s.inspecting = true
	set, err := s.read(ctx, paths)
	if err != nil {
		return "", err
	}
	const maxFiles = 20
	var b report
	for _, src := range s.sources[:min(len(s.sources), maxFiles)] {
		b.describeSource(src)
	}
	if more := len(s.sources) - maxFiles; more > 0 {
		fmt.Fprintf(&b, "and %s\n\n", counted(more, "more file"))
	}
	b.describeSet(set)
	for _, warning := range set.warnings {
		fmt.Fprintf(&b, "warning: %s\n", warning)
	}
	return b.String(), nil
}

type report struct{ strings.Builder }

func (b *report) line(label, text string) {
	if text != "" {
		fmt.Fprintf(b, "  %-11s%s\n", label, text)
	}
}

func (b *report) describeSource(src *source) {
	var labels [2][]string
	for _, c := range src.channels {
		labels[c.direction] = append(labels[c.direction], c.label)
	}
	stamps := ""
	if src.ends && !src.isCumulative() {
		stamps = ", stamped at the end"
	}
	fmt.Fprintln(b, src.name)
	b.line("format", src.format)
	b.line("layout", src.layoutName())
	b.line("interval", listed(src.lengths)+stamps)
	b.line("zone", src.zone)
	b.line("unit", listed(src.units))
	b.line("import", listed(labels[imported]))
	b.line("export", listed(labels[exported]))
	b.line("not used", listed(src.unused))
	b.line("values", fmt.Sprintf("%d, and %s", src.values, counted(src.empties, "empty cell")))
	fmt.Fprintln(b)
}

func (b *report) describeSet(s *Set) {
	var totals [2]int64
	for _, entries := range s.slots {
		for _, e := range entries {
			totals[imported] += int64(e.wh[imported])
			totals[exported] += int64(e.wh[exported])
		}
	}
	var meters []string
	regions := s.Regions()
	for _, region := range regions {
		meters = append(meters, s.members[region][:min(len(s.members[region]), maxListed+1)]...)
	}
	slices.Sort(meters)
	regions = slices.DeleteFunc(regions, func(name string) bool { return name == "" })
	named := func(count int, names []string) string {
		if count == 0 {
			return "none"
		}
		return fmt.Sprintf("%d (%s)", count, listed(names))
	}
	fmt.Fprintln(b, "In all")
	b.line("meters", named(s.meterCount, slices.Compact(meters)))
	b.line("regions", named(len(regions), regions))
	b.line("suppliers", named(len(s.active), s.active))
	b.line("slots", fmt.Sprintf("%d of %s", len(s.order), duration(int64(s.length.Seconds()))))
	b.line("range", s.span())
	b.line("readings", strconv.Itoa(s.readings))
	b.line("gaps", fmt.Sprintf("%d missing, %d incomplete", s.gaps, s.incomplete))
	b.line("duplicates", strconv.Itoa(s.duplicates))
	b.line("estimates", strconv.Itoa(s.estimates))
	b.line("import", fmt.Sprintf("%d Wh", totals[imported]))
	b.line("export", fmt.Sprintf("%d Wh", totals[exported]))
	if s.homeless {
		fmt.Fprintln(b, "To run these, give --registry FILE, or --region and --supplier.")
	}
}

func (src *source) layoutName() string {
	if src.isCumulative() {
		return src.layout + ", cumulative registers"
	}
	return src.layout
}

func (s *Set) span() string {
	return fmt.Sprintf("%s to %s", s.order[0], s.order[len(s.order)-1].Add(s.length))
}

func summarise(s *Set, f *folder) string {
	var layouts, lengths, units, zones []string
	for _, src := range f.sources {
		if s.estimates += src.estimates; src.values > 0 {
			layouts, zones = append(layouts, src.layoutName()), append(zones, src.zone)
			lengths, units = append(lengths, src.lengths...), append(units, src.units...)
		}
	}
	s.gaps, s.incomplete, s.duplicates = f.gaps.count, f.incomplete.count, f.duplicates
	distinct := func(words []string) string {
		slices.Sort(words)
		return listed(slices.Compact(words))
	}
	return fmt.Sprintf("Read %s of %s from %s (%s; %s; %s; %s): %s of %s, %s, %s, %s",
		counted(s.readings, "reading"), counted(s.meterCount, "meter"), counted(len(f.sources), "file"),
		distinct(layouts), distinct(lengths), distinct(units), distinct(zones),
		counted(len(s.order), "slot"), duration(f.slot), s.span(), counted(s.gaps, "gap"), counted(s.estimates, "estimate"))
}

// lookalikes warns of names that may be one party, spelled in two ways.
func (s *Set) lookalikes() (warnings []string) {
	for _, list := range []struct {
		kind  string
		names []string
	}{{"regions", s.Regions()}, {"suppliers", s.active}} {
		seen := make(map[string]bool, market.MaxRegions)
		for _, name := range list.names {
			seen[strings.ToLower(name)] = true
		}
		if len(seen) < len(list.names) {
			warnings = append(warnings, "some "+list.kind+" differ only in letter case, and are kept apart")
		}
	}
	return warnings
}

// brief gives a remark that is made of many files once.
func brief(notes []string) (lines []string) {
	const maxRepeats = 3
	counts := map[string]int{}
	remark := func(note string) string {
		_, text, _ := strings.Cut(note, ": ")
		return text
	}
	for _, note := range notes {
		counts[remark(note)]++
	}
	for _, note := range notes {
		switch n := counts[remark(note)]; {
		case n > maxRepeats && remark(note) != "":
			lines, counts[remark(note)] = append(lines, fmt.Sprintf("%s (and so in %d more files)", note, n-1)), 0
		case n > 0:
			lines = append(lines, note)
		}
	}
	return lines
}

const maxListed = 6

func listed(words []string) string {
	if len(words) > maxListed {
		return strings.Join(words[:maxListed], ", ") + ", ..."
	}
	return strings.Join(words, ", ")
}

func counted(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
