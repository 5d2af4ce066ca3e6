// Draws state.json once a second. Names only ever become text nodes, never markup.
"use strict";

const REFRESH_MS = 1000;
const PATIENCE_MS = 5000;
const HISTORY_SECONDS = 300;
const SEVERITY_TONES = { HEALTH_OK: "good", HEALTH_WARN: "warn", HEALTH_ERR: "bad" };

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

// Leaves a part alone while it is unchanged, so that a selection or a tooltip in it survives.
function show(id, ...children) {
  const [target, draft] = [document.getElementById(id), element("div", "", ...children)];
  if (target.innerHTML !== draft.innerHTML) target.replaceChildren(...draft.childNodes);
}

function size(bytes) {
  const power = Math.min(6, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  const scaled = bytes / 1024 ** power;
  return `${scaled.toFixed(power && scaled < 10 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power]}`;
}

const quiet = (text) => element("span", "quiet", text);
const key = (tone, text) => element("span", `key ${tone}`, text);

function table(header, rows) {
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  return element("table", "", row("th", header), ...rows.map((cells) => row("td", cells)));
}

function bar(fraction, caption) {
  const fill = element("span", fraction > 0.9 ? "bad" : fraction > 0.75 ? "warn" : "busy");
  fill.style.width = `${(fraction * 100).toFixed(0)}%`;
  return element("span", "", element("span", "bar", fill), caption);
}

function toneOf(state) {
  const words = state.split("+");
  if (words.includes("unknown")) return "unknown";
  if (!words.includes("active") || words.includes("recovery_unfound")) return "bad";
  if (words.includes("recovering") || words.includes("backfilling")) return "busy";
  return words.includes("clean") ? "good" : "warn";
}

function drawFigures({ status }) {
  const { pgmap, osdmap, mgrmap } = status;
  const figure = (title, value, note) => element("div", "", quiet(title), element("strong", "", value), note);
  const clean = pgmap.pgs_by_state.filter((entry) => toneOf(entry.state_name) === "good");
  const left = pgmap.recovery_seconds_left;
  const recovery = left < 120 ? `${left} s` : `${Math.round(left / 60)} min`;
  show(
    "figures",
    figure("Raw capacity", `${size(pgmap.bytes_used)} used`, bar((pgmap.bytes_total - pgmap.bytes_avail) / (pgmap.bytes_total || 1), `${size(pgmap.bytes_avail)} free`)),
    figure("Data", size(pgmap.data_bytes), `${pgmap.num_objects.toLocaleString()} objects`),
    figure("OSDs", `${osdmap.num_up_osds} of ${osdmap.num_osds} up`, `${osdmap.num_in_osds} in`),
    figure(
      "PGs",
      `${clean.reduce((sum, entry) => sum + entry.count, 0)} of ${pgmap.num_pgs} clean`,
      left ? `about ${recovery} of recovery left` : "",
    ),
    figure(
      "Monitors",
      `${status.quorum_names.length} of ${status.monmap.num_mons} in quorum`,
      `mgr.${mgrmap.active_name} active, ${mgrmap.num_standbys} on standby`,
    ),
  );
}

function drawHealth({ health }) {
  const opened = new Set([...document.querySelectorAll("details[open]")].map((node) => node.id));
  const withCode = (text) => text.split("`").map((part, index) => (index % 2 ? element("code", "", part) : part));
  const checks = Object.entries(health.checks).map(([name, check]) => {
    const cure = element("div", "quiet", "To cure it: ", ...withCode(check.cure));
    const summary = element("summary", "", element("b", "", name), ` ${check.summary.message}`, cure);
    const detail = element("ul", "", ...check.detail.map((line) => element("li", "", line.message)));
    const node = element("details", SEVERITY_TONES[check.severity], summary, detail);
    return Object.assign(node, { id: name, open: opened.has(name) });
  });
  show("health", ...(checks.length ? checks : [key("good", "No check is raised.")]));
}

function plot(title, history, format, series) {
  const namespace = "http://www.w3.org/2000/svg";
  const peak = Math.max(0, ...series.flatMap(({ field }) => history.map((rates) => rates[field])));
  // A young manager's few samples get the whole width.
  const span = Math.min(HISTORY_SECONDS, Math.max(60, history.length));
  const svg = document.createElementNS(namespace, "svg");
  svg.setAttribute("viewBox", `0 -2 ${span} 104`);
  svg.setAttribute("preserveAspectRatio", "none");
  for (const { field, tone } of series) {
    const line = svg.appendChild(document.createElementNS(namespace, "polyline"));
    const point = (rates, index) => `${span - history.length + index + 1},${100 - (100 * rates[field]) / (peak || 1)}`;
    line.setAttribute("points", history.map(point).join(" "));
    line.setAttribute("class", tone);
  }
  const latest = series.map(({ field, tone, name }) => key(tone, `${name} ${format(history.at(-1)?.[field] ?? 0)}`));
  const heading = element("h3", "", `${title} `, element("small", "", `peak ${format(peak)} in the last ${span} s`));
  return element("div", "", heading, svg, ...latest);
}

function drawTraffic({ history }) {
  const bytes = (rate) => `${size(rate)}/s`;
  const both = (read, write) => [
    { name: "read", field: read, tone: "busy" },
    { name: "write", field: write, tone: "good" },
  ];
  show(
    "plots",
    plot("Throughput", history, bytes, both("read_bytes_sec", "write_bytes_sec")),
    plot("Requests", history, (rate) => `${rate.toLocaleString()}/s`, both("read_op_per_sec", "write_op_per_sec")),
    plot("Recovery", history, bytes, [{ name: "rebuilt", field: "recovering_bytes_per_sec", tone: "warn" }]),
  );
}

function drawTree({ buckets, osds }) {
  const rowsUnder = (parent, indent) =>
    buckets
      .filter((bucket) => bucket.parent === parent)
      .sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }))
      .flatMap((bucket) => {
        const flags = bucket.flags.length ? ` (${bucket.flags})` : "";
        const name = element("span", "", indent, quiet(`${bucket.level} `), bucket.name + flags);
        const held = osds.filter((osd) => osd.host === bucket.name).map((osd, index) => [index ? "" : name, ...osdCells(osd)]);
        return [...(held.length ? held : [[name, "", "", "", ""]]), ...rowsUnder(bucket.name, `${indent}    `)];
      });
  show("tree", table(["Bucket", "OSD", "State", "PGs", "Space"], rowsUnder(null, "")));
}

function osdCells(osd) {
  const [up, within] = [osd.status === "up", osd.reweight > 0];
  const tone = !within ? "unknown" : up ? "good" : "bad";
  const space = osd.kb ? bar(osd.utilization / 100, `${size(osd.kb_used * 1024)} used, ${size(osd.kb_avail * 1024)} free`) : quiet("no report");
  return [osd.name, key(tone, `${osd.status}, ${within ? "in" : "out"}`), osd.pgs, space];
}

function drawPgs({ pools, pgs, status }) {
  const grids = pools.flatMap((pool) => {
    const grid = element("div", pgs.length > 512 ? "grid dense" : "grid");
    for (const pg of pgs.filter((pg) => pg.pool === pool.id)) {
      const cell = grid.appendChild(element("span", `cell ${toneOf(pg.state)}`));
      cell.title = `${pg.id} ${pg.state} [${pg.acting.map((osd) => osd ?? "NONE")}]`;
    }
    return [element("h3", "", pool.name), grid];
  });
  const legend = status.pgmap.pgs_by_state.map(({ state_name, count }) => element("div", `key ${toneOf(state_name)}`, `${count} ${state_name}`));
  show("pgs", ...(pools.length ? [...grids, ...legend] : [quiet("There is no pool.")]));
}

function drawPools({ pools }) {
  const row = ({ name, stats }) => [name, stats.objects.toLocaleString(), size(stats.stored), bar(stats.percent_used, `${size(stats.max_avail)} free`)];
  show("pools", table(["Pool", "Objects", "Stored", "Space"], pools.map(row)));
}

function drawReservations({ reservations }) {
  const held = (side) => side?.in_progress.map((slot) => slot.item).join(", ") || "–";
  const waiting = (side) => side?.queues.reduce((sum, queue) => sum + queue.items.length, 0) ?? 0;
  const rows = Object.entries(reservations)
    .map(([osd, dump]) => [osd, dump?.local_reservations, dump?.remote_reservations])
    .filter(([, ...sides]) => sides.some((side) => side?.in_progress.length || waiting(side)))
    .map(([osd, local, remote]) => [osd, held(local), waiting(local), held(remote), waiting(remote)]);
  show("reservations", rows.length ? table(["OSD", "Sending", "Queued", "Receiving", "Queued"], rows) : quiet("No PG holds or waits for a slot."));
}

function drawBudgets({ budgets }) {
  const row = ({ metadata, spec, status }) => [
    metadata.name,
    spec.maxUnavailable,
    `${status.currentHealthy} of ${status.expectedPods}`,
    key(status.disruptionsAllowed ? "good" : "warn", status.disruptionsAllowed),
    metadata.annotations["spirula/reason"],
  ];
  show("budgets", budgets ? table(["Budget", "Max unavailable", "Up", "May stop", "Why"], budgets.items.map(row)) : quiet("Unknown."));
}

function announce(verdict, trouble) {
  const badge = document.getElementById("verdict");
  badge.textContent = verdict;
  badge.className = `badge ${SEVERITY_TONES[verdict] ?? "unknown"}`;
  document.title = `Spirula: ${verdict}`;
  Object.assign(document.getElementById("offline"), { hidden: !trouble, textContent: trouble });
  document.querySelector("main").classList.toggle("stale", Boolean(trouble));
}

async function refresh() {
  try {
    const response = await fetch("state.json", { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!response.ok) throw new Error(await response.text());
    const state = await response.json();
    for (const draw of [drawFigures, drawHealth, drawTraffic, drawTree, drawPgs, drawPools, drawReservations, drawBudgets]) draw(state);
    show("identity", `${state.status.fsid}, epoch ${state.status.osdmap.epoch}`);
    announce(state.health.status, "");
  } catch (error) {
    announce("UNKNOWN", `No news from the manager (${error.message}). What follows is out of date; "spirula mgr services" gives the active manager's page.`);
  }
  setTimeout(refresh, REFRESH_MS);
}

refresh();
