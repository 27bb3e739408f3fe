// Elements and charts. Text only ever enters the page as a text node.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat()) node.append(child);
  return node;
}
const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const label = (x, y, anchor, text) => svg("text", { x, y, "text-anchor": anchor }, text);

function table(headings, rows) {
  return html("table", {},
    html("thead", {}, html("tr", {}, headings.map((h) => html("th", { scope: "col" }, h)))),
    html("tbody", {}, rows.map((row) => html("tr", { class: row.class ?? "" }, row.cells.map((c) => html("td", {}, c))))));
}

function key(entries) {
  return entries.map(([kind, text]) => html("li", {},
    svg("svg", { width: 12, height: 12 },
      kind === "revised" ? svg("circle", { class: kind, cx: 6, cy: 6, r: 2.5 }) : svg("rect", { class: kind, width: 12, height: 12, rx: 2 })),
    text));
}

// A frame lays slots along the width of a box, in proportion to time.
function frame(box, slots, seconds, time) {
  const [width, left] = [box.clientWidth, 58];
  const right = Math.max(width - 6, left + 1);
  const span = seconds || slots.reduce((least, t, i) => (i ? Math.min(least, t - slots[i - 1]) : least), 3600);
  const [start, end] = [slots[0], slots.at(-1) + span];
  const x = (t) => +(left + ((t - start) / (end - start)) * (right - left)).toFixed(1);
  return { width, left, right, slots, span, start, end, x, time, mid: (i) => x(slots[i] + span / 2) };
}

// runs lists the stretches of neighbouring slots that pass a test.
function runs(f, test) {
  const found = [];
  f.slots.forEach((t, i) => {
    if (!test(i)) return;
    const last = found.at(-1);
    if (last?.[1] === i - 1 && t - f.slots[i - 1] <= f.span) last[1] = i;
    else found.push([i, i]);
  });
  return found;
}

// bands covers the slots that pass a test, however narrow they are.
function bands(f, test, kind, y, height) {
  const d = runs(f, test).map(([a, b]) => {
    const width = Math.max(2, f.x(f.slots[b] + f.span) - f.x(f.slots[a]));
    return `M${f.x(f.slots[a])} ${y}h${width}v${height}h${-width}z`;
  }).join("");
  return d ? [svg("path", { class: kind, d })] : [];
}

function timeAxis(f, y) {
  const room = Math.max(2, (f.right - f.left) / 64);
  const steps = [1, 5, 15, 30, 60, 300, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];
  const wanted = Math.max((f.end - f.start) / room, f.span);
  const step = steps.find((s) => s >= wanted) ?? Math.ceil(wanted / 86400) * 86400;
  const grain = Math.min(step, 86400);
  // Each tick snaps back to local time, which a change of clocks shifts.
  const snap = (t) => t + grain / 2 - ((f.time.local(t) + grain / 2) % grain);
  const nodes = [svg("line", { class: "axis", x1: f.left, x2: f.right, y1: y, y2: y })];
  for (let t = snap(f.start); t < f.end; t = Math.max(snap(t + step), t + 1)) {
    if (t < f.start || f.x(t) > f.width - 20) continue;
    nodes.push(svg("line", { class: "axis", x1: f.x(t), x2: f.x(t), y1: y, y2: y + 4 }),
      label(f.x(t), y + 16, "middle", f.time.local(t) % 86400 ? f.time.time(t) : f.time.day(t)));
  }
  return [...nodes, label(f.right, y + 31, "end", `Time (${f.time.zone})`)];
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].map((m) => m * power).find((s) => s >= least);
}

const largest = (values) => values.reduce((a, b) => Math.max(a, b), 0);

// curve draws the known figures. It breaks where there is none, so that a gap
// is never drawn as a zero.
function curve(f, side, values, kind, y, shaded) {
  let [line, area] = ["", ""];
  for (const [a, b] of runs(f, (i) => side.status[i] <= PARTIAL)) {
    const [x0, x1] = [f.x(f.slots[a]), f.x(f.slots[b] + f.span)];
    let points = `${x0} ${y(values[a])}`;
    for (let i = a; i <= b; i++) points += `L${f.mid(i)} ${y(values[i])}`;
    points += `L${x1} ${y(values[b])}`;
    line += `M${points}`;
    area += `M${points}V${y(0)}H${x0}z`;
  }
  return [svg("path", { class: `area ${kind}`, d: shaded ? area : "" }), svg("path", { class: `line ${kind}`, d: line })];
}

function gridLine(f, y, text) {
  return [svg("line", { class: "grid", x1: f.left, x2: f.right, y1: y, y2: y }), label(f.left - 8, y + 4, "end", text)];
}

// energyChart has import above the zero line and export below it, on one scale.
function energyChart(f, { sides }, perSlot) {
  const [top, bottom] = [24, f.width < 600 ? 210 : 270];
  const peaks = sides.map((side) => largest(side.wh));
  const unit = unitFor(Math.max(...peaks));
  const step = roundStep(Math.max(1, (peaks[0] + peaks[1]) / 7));
  const [up, down] = peaks.map((peak) => Math.max(1, Math.ceil(peak / step)));
  const y = (wh) => +(top + ((up - wh / step) / (up + down)) * (bottom - top)).toFixed(1);
  const nodes = [label(0, 11, "start", `${unit.name} per ${perSlot}: import above zero, export below`)];
  for (let k = -down; k <= up; k++) nodes.push(...gridLine(f, y(k * step), count(Math.abs(k * step) / unit.size)));
  sides.forEach((side, d) => {
    const [from, to] = d ? [y(0), bottom] : [top, y(0)];
    for (const s of [WITHHELD, DISPUTED]) nodes.push(...bands(f, (i) => side.status[i] === s, STATUS[s], from, to - from));
    nodes.push(...bands(f, (i) => side.status[i] === PARTIAL, "partial", d ? bottom - 4 : top - 4, 3),
      ...curve(f, side, side.wh, DIRECTIONS[d], (wh) => y(d ? -wh : wh), true));
  });
  nodes.push(svg("line", { class: "cursor", y1: top, y2: bottom, visibility: "hidden" }));
  return svg("svg", { width: f.width, height: bottom + 36, role: "img", "aria-label": "Import and export over time" }, nodes, timeAxis(f, bottom));
}

function meterChart(f, { sides }) {
  const [top, bottom] = [24, 110];
  const peak = Math.max(1, ...sides.map((side) => largest(side.meters)));
  const step = roundStep(Math.max(1, peak / 4));
  const steps = Math.ceil(peak / step);
  const y = (n) => +(bottom - (n / step / steps) * (bottom - top)).toFixed(1);
  const short = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 }).format;
  const nodes = [label(0, 11, "start", "Meters reporting")];
  for (let k = 0; k <= steps; k++) nodes.push(...gridLine(f, y(k * step), short(k * step)));
  sides.forEach((side, d) => nodes.push(...curve(f, side, side.meters, DIRECTIONS[d], y, false)));
  return svg("svg", { width: f.width, height: bottom + 6, role: "img", "aria-label": "Meters reporting over time" }, nodes);
}

// statusChart has a strip for each name, showing the gravest cell of each slot.
function statusChart(f, heading, strips) {
  const nodes = [label(0, 11, "start", heading)];
  strips.forEach(({ name, status, revised }, row) => {
    const y = 20 + row * 17;
    const letters = [...name];
    nodes.push(fill(label(f.left - 8, y + 11, "end", letters.length > 8 ? letters.slice(0, 7).join("") + "…" : name), {}, [svg("title", {}, name)]),
      svg("rect", { class: "absent", x: f.left + 0.5, y: y + 0.5, width: f.right - f.left - 1, height: 13 }));
    for (const s of [OK, PARTIAL, WITHHELD, DISPUTED]) nodes.push(...bands(f, (i) => status[i] === s, STATUS[s], y, 14));
    const dots = new Set();
    revised.forEach((is, i) => is && dots.add(Math.round(f.mid(i) / 3) * 3));
    for (const cx of dots) nodes.push(svg("circle", { class: "revised", cx, cy: y + 7, r: 2.5 }));
  });
  const bottom = 22 + strips.length * 17;
  return svg("svg", { width: f.width, height: bottom + 36, role: "img", "aria-label": heading }, nodes, timeAxis(f, bottom));
}

function bars(totals, scale) {
  return svg("svg", { width: "100%", height: 16, "aria-hidden": "true" }, totals.map((t, d) =>
    svg("rect", { class: DIRECTIONS[d], y: d * 10, height: d ? 5 : 9, rx: 1.5, width: `${(100 * t.wh) / (scale || 1)}%` })));
}

