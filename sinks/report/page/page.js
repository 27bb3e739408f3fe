// The page: filters in, sections out.

const $ = (id) => document.getElementById(id);
const PAGE_ROWS = 12;
const MAX_NOTES = 200;

let view = decode(JSON.parse($("data").textContent));
let time = clock(view.zone);
let skipped = 0; // rows of the figures table, from the newest
let shown; // the slots, figures and frame on the page
let cursor = 0;

// offer keeps the choice, and leaves an unchanged list alone so that a live
// update does not close it under the reader's hand.
function offer(id, options) {
  const select = $(id);
  const [chosen, signature] = [select.value, JSON.stringify(options)];
  if (select.offered === signature) return;
  select.offered = signature;
  select.replaceChildren(...options.map(([value, text]) => html("option", { value }, text)));
  if (options.some(([value]) => value === chosen)) select.value = chosen;
}

const dayOf = (t) => Math.floor(time.local(t) / 86400);

function offerFilters() {
  const own = Intl.DateTimeFormat().resolvedOptions().timeZone;
  offer("zone", [...new Set([clock(view.zone).zone, "UTC", clock(own).zone])].map((z) => [z, z]));
  time = clock($("zone").value);
  for (const by of ["region", "supplier"]) offer(by, [[ALL, `All ${by}s`], ...view[by].map((n) => [n, n])]);
  const days = [...new Map(view.slots.map((t) => [dayOf(t), t]))].map(([day, t]) => [String(day), time.date(t)]);
  offer("from", [["", "First day"], ...days]);
  offer("to", [["", "Last day"], ...days]);
}

function figure(status, text) {
  if (status <= PARTIAL) return (status === PARTIAL ? "≥ " : "") + text;
  return html("span", { class: STATUS[status] }, status === ABSENT ? "no row" : STATUS[status]);
}

function render() {
  offerFilters();
  $("title").textContent = view.title;
  $("empty").hidden = view.slots.length > 0;
  $("main").hidden = view.slots.length === 0;
  if (view.slots.length === 0) return;

  const [region, supplier] = [$("region").value, $("supplier").value];
  const [first, last] = [+($("from").value || -Infinity), +($("to").value || Infinity)].sort((a, b) => a - b);
  const lo = view.slots.findIndex((t) => dayOf(t) >= first);
  const hi = view.slots.findLastIndex((t) => dayOf(t) <= last) + 1;
  const slots = view.slots.slice(lo, hi);
  const f = frame($("energy"), slots, view.seconds, time);
  shown = { region, supplier, lo, hi, slots, f, ...track(view, region, supplier, lo, hi) };

  const dates = [...new Set([time.date(slots[0]), time.date(slots.at(-1))])].join(" to ");
  $("period").textContent = `${dates} · ${plural(slots.length, "slot")}${view.seconds ? " of " + duration(view.seconds) : ""}` +
    (view.trimmed ? " · older slots are in the topic" : "");
  renderTiles();
  $("energy").replaceChildren(energyChart(f, shown, duration(view.seconds)));
  const flags = [[PARTIAL, "Leaves something out"], [WITHHELD, "Withheld"], [DISPUTED, "Disputed"]]
    .filter(([s]) => shown.sides.some((side) => side.status.includes(s))).map(([s, text]) => [STATUS[s], text]);
  $("energy-key").replaceChildren(...key([["import", "Import"], ["export", "Export"], ...flags]));
  point(slots.length - 1, false);
  renderShares("region", (name) => track(view, name, supplier, lo, hi));
  renderShares("supplier", (name) => track(view, region, name, lo, hi));
  renderCoverage();
  renderFees();
  renderFigures();
}

function renderTiles() {
  const { sides, slots } = shown;
  const tile = (id, name, value, note) => html("div", { id }, html("dt", {}, name), html("dd", {}, html("b", {}, value), html("small", {}, note)));
  const totals = sides.map(total);
  const flows = totals.map((t, d) => {
    const peak = largest(sides[d].wh);
    return tile(`total-${DIRECTIONS[d]}`, d ? "Export" : "Import", figure(t.status, energy(t.wh)),
      peak ? `Peak ${energy(peak)}, ${time.stamp(slots[sides[d].wh.indexOf(peak)])}` : "");
  });
  const worst = Math.max(...totals.map((t) => t.status));
  const [imports, exports] = sides.map((side) => [side.status.at(-1), count(side.meters.at(-1))]);
  $("tiles").replaceChildren(...flows,
    tile("total-net", "Net import", figure(worst === PARTIAL ? OK : worst, energy(totals[0].wh - totals[1].wh)),
      worst === PARTIAL ? "Of the published figures" : "Import less export"),
    tile("total-meters", "Meters in the last slot", figure(...imports), html("span", {}, "Export meters: ", figure(...exports))));
}

// point reads one slot out below the chart.
function point(i, marked) {
  cursor = Math.max(0, Math.min(shown.slots.length - 1, i));
  const x = shown.f.mid(cursor);
  fill($("energy").querySelector(".cursor"), { x1: x, x2: x, visibility: marked ? "visible" : "hidden" }, []);
  $("readout").replaceChildren(time.stamp(shown.slots[cursor]), ...shown.sides.flatMap((side, d) =>
    [` · ${DIRECTIONS[d]} `, figure(side.status[cursor], `${energy(side.wh[cursor])} from ${plural(side.meters[cursor], "meter")}`)]));
}

function renderShares(by, trackOf) {
  const rows = view[by].map((name) => ({ name, totals: trackOf(name).sides.map(total) }));
  const scale = largest(rows.flatMap((r) => r.totals.map((t) => t.wh)));
  const unit = unitFor(scale / 10);
  // A small figure must not be rounded into a zero.
  const fixed = new Intl.NumberFormat("en-GB", { minimumFractionDigits: 2, maximumFractionDigits: 2 }).format;
  const amount = (wh) => (wh > 0 && wh < unit.size / 100 ? count(wh / unit.size).replace(/^0$/, (wh / unit.size).toPrecision(1)) : fixed(wh / unit.size));
  $(`by-${by}`).replaceChildren(table([by === "region" ? "Region" : "Supplier", "", `Import (${unit.name})`, `Export (${unit.name})`],
    rows.map(({ name, totals }) => {
      const chosen = shown[by] === name;
      const button = html("button", { type: "button", title: name, "aria-pressed": chosen }, name);
      button.onclick = () => {
        $(by).value = chosen ? ALL : name;
        refilter();
        $(`by-${by}`).querySelectorAll("button")[view[by].indexOf(name)].focus({ preventScroll: true });
      };
      return { class: chosen ? "chosen" : "", cells: [button, bars(totals, scale), ...totals.map((t) => figure(t.status, amount(t.wh)))] };
    })));
}

function renderCoverage() {
  const { region, supplier, lo, hi, slots, f } = shown;
  const cells = cellsOf(view, region, supplier);
  const by = region === ALL && view.region.length > 1 ? "region" : "supplier";
  const strips = view[by].filter((name) => shown[by] === ALL || shown[by] === name)
    .map((name) => ({ name, ...survey(cells.filter((c) => c[by] === name), lo, hi) }));
  const sum = (pick) => strips.reduce((n, s) => n + pick(s), 0);
  const counts = [OK, PARTIAL, WITHHELD, DISPUTED].map((s) => sum((strip) => strip.counts[s]));
  const missing = view.seconds ? (f.end - f.start) / view.seconds - slots.length : 0;
  const faulty = sum((s) => s.faulty);
  $("coverage").textContent = `${plural(counts.reduce((a, b) => a + b), "cell")}: ${count(counts[OK])} complete, ${count(counts[PARTIAL])} partial, ` +
    `${count(counts[WITHHELD])} withheld, ${count(counts[DISPUTED])} disputed. ${count(sum((s) => s.revisions))} revised. ${plural(missing, "slot")} missing.` +
    (faulty ? ` A server's share was wrong in ${plural(faulty, "cell")}.` : "");
  $("meters").replaceChildren(meterChart(f, shown));
  $("status").replaceChildren(statusChart(f, `Least complete cell of each ${by}`, strips));
}

const unix = (text) => Date.parse(text) / 1000;

function renderFees() {
  $("fees").hidden = !view.fees;
  if (!view.fees) return;
  const { region, supplier } = shown;
  const { from, to } = view.fees;
  const charges = view.fees.charges.filter((c) => matches(c, region, supplier));
  const named = (name) => (name === ALL ? "All" : name);
  $("fee-period").textContent = `The whole statement, ${time.stamp(unix(from))} to ${time.stamp(unix(to))}, in the currency of the rates. The supplier pays a positive amount.`;
  const by = supplier === ALL && new Set(charges.map((c) => c.supplier)).size > 1 ? "supplier" : "region";
  const kinds = [...new Set(charges.map((c) => c.charge))].sort();
  const sum = (list) => (list.length ? money(list.reduce((p, c) => p + pennies(c.amount), 0n)) : "–");
  const cells = (name, list) => [name, ...kinds.map((k) => sum(list.filter((c) => c.charge === k))), sum(list)];
  const rows = [...new Set([...view[by], ...charges.map((c) => c[by])])]
    .map((name) => [name, charges.filter((c) => c[by] === name)]).filter(([, list]) => list.length)
    .map(([name, list]) => ({ cells: cells(name === ALL ? "Whole grid" : name, list) }));
  $("fee-table").replaceChildren(table(
    [by, ...kinds, "total"].map((h) => h.charAt(0).toUpperCase() + h.slice(1)), [...rows, { class: "sum", cells: cells("Total", charges) }]));

  const note = (heading, headings, list, row) => (list.length === 0 ? [] : [html("details", {},
    html("summary", {}, heading + (list.length > MAX_NOTES ? ` (the first ${MAX_NOTES}; the statement has all)` : "")),
    html("div", { class: "scroll" }, table(["Supplier", "Region", ...headings],
      list.slice(0, MAX_NOTES).map((x) => ({ cells: [named(x.supplier), named(x.region), ...row(x)] })))))]);
  const gaps = view.fees.gaps.filter((g) => matches(g, g.region === ALL ? ALL : region, g.supplier === ALL ? ALL : supplier));
  const adjustments = view.fees.adjustments.filter((a) => matches(a, region, supplier));
  $("fee-notes").replaceChildren(
    ...note(`The statement leaves something out: ${plural(gaps.length, "gap")}`, ["Item", "Reason", "From", "Until"], gaps,
      (g) => [g.item, g.reason, time.stamp(unix(g.from)), time.stamp(unix(g.to))]),
    ...note(`${plural(adjustments.length, "adjustment")} against the earlier statement`, ["Charge", "Earlier", "Now", "Adjustment"], adjustments,
      (a) => [a.charge, ...[pennies(a.earlier), pennies(a.now), pennies(a.now) - pennies(a.earlier)].map(money)]));
}

function renderFigures() {
  const { slots, sides, revision, f } = shown;
  skipped = Math.max(0, Math.min(skipped, slots.length - 1));
  const rows = [];
  for (let i = slots.length - 1 - skipped; i >= 0 && rows.length < PAGE_ROWS; i--) {
    rows.push({ cells: [time.stamp(slots[i]),
      ...sides.map((side) => figure(side.status[i], count(side.wh[i]))),
      ...sides.map((side) => figure(side.status[i], count(side.meters[i]))), count(revision[i])] });
  }
  $("figures").replaceChildren(table(["Slot start", "Import (Wh)", "Export (Wh)", "Import meters", "Export meters", "Revision"], rows));
  $("newer").disabled = skipped === 0;
  $("older").disabled = skipped + PAGE_ROWS >= slots.length;
  if (!view.version) return;
  const iso = (t) => new Date(t * 1000).toISOString().replace(".000", "");
  for (const form of ["csv", "json"]) $(form).href = `aggregates.${form}?from=${iso(f.start)}&to=${iso(f.end)}`;
}

function refilter() {
  skipped = 0;
  render();
}

async function follow() {
  try {
    // The origin has no user name in it, which fetch would refuse.
    const url = new URL(`view?have=${view.version}`, location.origin + location.pathname);
    const response = await fetch(url, { signal: AbortSignal.timeout(60000) });
    if (!response.ok) throw new Error(response.statusText);
    if (response.status === 200) {
      view = decode(await response.json());
      render();
    }
    fill($("live"), { class: "" }, []).textContent = "live";
  } catch {
    fill($("live"), { class: "lost" }, []).textContent = "no contact: figures may be out of date";
  }
  // A large view is asked for less often, so that following it stays cheap.
  setTimeout(follow, 1000 + (view.slots.length * view.series.length) / 50);
}

for (const id of ["region", "supplier", "from", "to", "zone"]) $(id).onchange = refilter;
for (const [id, step] of [["newer", -PAGE_ROWS], ["older", PAGE_ROWS]]) {
  $(id).onclick = () => {
    skipped += step;
    renderFigures();
  };
}
$("energy").onpointermove = $("energy").onpointerdown = (event) => {
  const x = event.clientX - $("energy").getBoundingClientRect().left;
  point(shown.slots.findLastIndex((t) => shown.f.x(t) <= x), true);
};
$("energy").onkeydown = (event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (step) point(cursor + step, true);
};
window.onresize = () => $("energy").clientWidth !== shown?.f.width && render();
$("coverage-key").append(...key([["import", "Import meters"], ["export", "Export meters"], ["ok", "Complete"], ["partial", "Partial"],
  ["withheld", "Withheld"], ["disputed", "Disputed"], ["absent", "No row"], ["revised", "Revised"]]));
render();
if (view.version) {
  $("live").hidden = $("downloads").hidden = false;
  follow();
}
