// The figures, and how they are worded. view.go writes what decode reads.

const ALL = "*";
const [OK, PARTIAL, WITHHELD, DISPUTED, ABSENT] = [0, 1, 2, 3, 4];
const STATUS = ["ok", "partial", "withheld", "disputed", "absent"];
const DIRECTIONS = ["import", "export"];
const STRIDE = 6;

// decode turns steps and changes into plain values, in place.
function decode(view) {
  for (const { rows } of view.series) {
    for (let i = STRIDE; i < rows.length; i += STRIDE) {
      rows[i] += rows[i - STRIDE];
      rows[i + 3] += rows[i + 3 - STRIDE];
      rows[i + 4] += rows[i + 4 - STRIDE];
    }
  }
  const order = new Intl.Collator("en", { numeric: true }).compare;
  const names = (key) => [...new Set(view.series.map((s) => s[key]))].filter((n) => n !== ALL).sort(order);
  return { ...view, region: names("region"), supplier: names("supplier") };
}

const matches = (x, region, supplier) =>
  (region === ALL || x.region === region) && (supplier === ALL || x.supplier === supplier);

const cellsOf = (view, region, supplier) =>
  view.series.filter((s) => s.region !== ALL && s.supplier !== ALL && matches(s, region, supplier));

// A track holds a selection's figures for the slots lo to hi - 1: the published
// row where the view has one, and otherwise the sum of the cells.
function track(view, region, supplier, lo, hi) {
  const only = (name, names) => (name === ALL && names.length === 1 ? [ALL, names[0]] : [name]);
  const [regions, suppliers] = [only(region, view.region), only(supplier, view.supplier)];
  const published = view.series.find((s) => s.region === region && s.supplier === supplier) ??
    view.series.find((s) => regions.includes(s.region) && suppliers.includes(s.supplier));
  const n = hi - lo;
  const sides = DIRECTIONS.map(() => ({
    wh: new Float64Array(n), meters: new Float64Array(n), status: new Uint8Array(n).fill(ABSENT),
  }));
  const revision = new Uint32Array(n);
  for (const { rows } of published ? [published] : cellsOf(view, region, supplier)) {
    for (let i = 0; i < rows.length; i += STRIDE) {
      const at = rows[i] - lo;
      if (at < 0 || at >= n) continue;
      revision[at] = Math.max(revision[at], rows[i + 5] >> 5);
      for (let d = 0; d < 2; d++) {
        const side = sides[d];
        side.wh[at] += rows[i + 1 + d];
        side.meters[at] += rows[i + 3 + d];
        side.status[at] = combine(side.status[at], (rows[i + 5] >> (2 * d)) & 3);
      }
    }
  }
  return { sides, revision };
}

function combine(a, b) {
  if (a === ABSENT || a === b) return b;
  return Math.min(a, b) <= PARTIAL ? PARTIAL : DISPUTED;
}

// A slot without a row adds nothing: a file may leave rows of zeros out.
function total(side) {
  let [wh, status] = [0, ABSENT];
  side.status.forEach((s, i) => {
    wh += side.wh[i];
    if (s !== ABSENT) status = combine(status, s);
  });
  return { wh, status };
}

// survey counts the cells by status, and finds each slot's gravest.
function survey(cells, lo, hi) {
  const out = {
    status: new Uint8Array(hi - lo).fill(ABSENT), revised: new Uint8Array(hi - lo),
    counts: [0, 0, 0, 0], revisions: 0, faulty: 0,
  };
  for (const { rows } of cells) {
    for (let i = 0; i < rows.length; i += STRIDE) {
      const [at, flags] = [rows[i] - lo, rows[i + 5]];
      if (at < 0 || at >= hi - lo) continue;
      const status = Math.max(flags & 3, (flags >> 2) & 3);
      out.counts[status]++;
      if (out.status[at] === ABSENT || status > out.status[at]) out.status[at] = status;
      if (flags & 16) out.faulty++;
      if (flags >> 5) {
        out.revisions++;
        out.revised[at] = 1;
      }
    }
  }
  return out;
}

// A clock tells the time in one zone, or in UTC if the browser lacks that zone.
function clock(zone) {
  let format;
  try {
    format = new Intl.DateTimeFormat("en-US", { timeZone: zone, timeZoneName: "longOffset" });
  } catch {
    return clock("UTC");
  }
  const lookUp = (t) => {
    const [, sign, h, m] = /GMT(?:([+-])(\d+):(\d+))?/.exec(format.format(t * 1000));
    return sign ? (sign === "-" ? -60 : 60) * (h * 60 + +m) : 0;
  };
  // A look-up is slow, so it is made for each slot only on days when clocks change.
  const midnights = new Map();
  const onDay = (day) => midnights.get(day) ?? midnights.set(day, lookUp(day * 86400)).get(day);
  const offset = (t) => {
    const day = Math.floor(t / 86400);
    return onDay(day) === onDay(day + 1) ? onDay(day) : lookUp(t);
  };
  const local = (t) => t + offset(t);
  const iso = (t) => new Date(local(t) * 1000).toISOString();
  const months = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
  const day = (t) => `${+iso(t).slice(8, 10)} ${months[iso(t).slice(5, 7) - 1]}`;
  const date = (t) => `${day(t)} ${iso(t).slice(0, 4)}`;
  const time = (t) => iso(t).slice(11, t % 60 ? 19 : 16);
  // The offset tells the two passes of a repeated hour apart.
  const suffix = (t) => {
    const minutes = Math.abs(offset(t)) / 60;
    if (!minutes) return "UTC";
    return `UTC${offset(t) < 0 ? "−" : "+"}${Math.floor(minutes / 60)}${minutes % 60 ? ":" + (minutes % 60) : ""}`;
  };
  return { zone, local, day, date, time, stamp: (t) => `${day(t)} ${time(t)} ${suffix(t)}` };
}

const count = new Intl.NumberFormat("en-GB", { maximumFractionDigits: 3 }).format;
const rounded = new Intl.NumberFormat("en-GB", { maximumSignificantDigits: 4 }).format;
const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

function unitFor(wh) {
  const power = Math.max(0, Math.min(4, Math.floor(Math.log10(Math.abs(wh)) / 3)));
  return { size: 1000 ** power, name: ["Wh", "kWh", "MWh", "GWh", "TWh"][power] };
}

const energy = (wh, unit = unitFor(wh)) => `${rounded(wh / unit.size)} ${unit.name}`;

function duration(seconds) {
  if (!seconds) return "slot";
  if (seconds % 3600 === 0) return `${seconds / 3600} h`;
  return seconds % 60 ? `${seconds} s` : `${seconds / 60} min`;
}

// Money is added in whole pennies, never as floating point.
function pennies(amount) {
  const [whole, fraction = ""] = amount.split(".");
  return BigInt(whole + fraction.padEnd(2, "0"));
}

function money(p) {
  const size = p < 0n ? -p : p;
  return `${p < 0n ? "−" : ""}${count(size / 100n)}.${String(size % 100n).padStart(2, "0")}`;
}

