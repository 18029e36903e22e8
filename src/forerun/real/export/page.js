// Draws one site of the forecast page. Times are minutes since 1970. Text enters the page only as text nodes.
"use strict";

const content = JSON.parse(document.getElementById("content").textContent);
const picker = document.getElementById("site");
const search = document.getElementById("search");
const main = document.getElementById("forecast");

const HOUR = 60;
const DAY = 24 * HOUR;
const STALE_AFTER = DAY; // Most models start at least daily.
const FEW_SITES = 12; // So many need no search.
const PLOT = { left: 50, right: 8, top: 22, height: 170, strip: 58, bar: 30 }; // in pixels
const WEEKDAYS = "Sun Mon Tue Wed Thu Fri Sat".split(" ");
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

// ---- Elements ----

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter((child) => child));
  return node;
}
const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// ---- Times, in the page's zone and not in the reader's ----

const now = () => Date.now() / 60000;
const two = (number) => String(number).padStart(2, "0");

function offsetAt(time) {
  const begun = content.offsets.filter(([from]) => from <= time);
  return (begun.pop() || content.offsets[0])[1];
}
const local = (time) => new Date((time + offsetAt(time)) * 60000);
const clock = (time) => `${two(local(time).getUTCHours())}:${two(local(time).getUTCMinutes())}`;
const weekday = (time) => `${WEEKDAYS[local(time).getUTCDay()]} ${local(time).getUTCDate()}`;
const date = (time) => `${weekday(time)} ${MONTHS[local(time).getUTCMonth()]}`;

function offsetWords(time) {
  const minutes = Math.abs(offsetAt(time));
  const sign = offsetAt(time) < 0 ? "−" : "+";
  return minutes ? `UTC${sign}${two(Math.floor(minutes / HOUR))}:${two(minutes % HOUR)}` : "UTC";
}

// Where the clocks change, an hour can come twice, and only its offset tells which is meant.
const clocksChange = content.offsets.length > 1;
const moment = (time) => `${weekday(time)}, ${clock(time)}${clocksChange ? ` ${offsetWords(time)}` : ""}`;
const fullTime = (time) => `${date(time)} ${local(time).getUTCFullYear()}, ${clock(time)} ${offsetWords(time)}`;

function ago(time) {
  const minutes = Math.abs(now() - time);
  let length = `${Math.floor(minutes / DAY)} days`;
  if (minutes < 2 * DAY) length = `${Math.floor(minutes / HOUR)} h`;
  if (minutes < 2 * HOUR) length = `${Math.floor(minutes)} min`;
  return now() < time ? `in ${length}` : `${length} ago`;
}

function showAge() {
  let text = `The forecast starts from ${fullTime(content.start)}: ${ago(content.start)} by your clock.`;
  if (content.updated !== null) {
    text += ` It is updated with reports up to ${moment(content.updated)}, ${ago(content.updated)}.`;
  }
  document.getElementById("age").textContent = text;
  const stale = document.getElementById("stale");
  stale.hidden = now() <= content.end && now() - content.start <= STALE_AFTER;
  stale.textContent =
    now() > content.end
      ? `This forecast is out of date: its last time passed ${ago(content.end)}.`
      : "This forecast is more than a day old. There may be a newer one.";
}

// ---- Numbers ----

// Reads what `_packed` in page.py writes.
function unpacked(packed, scale) {
  if (!packed) return [];
  const [least, width, text] = packed;
  const bytes = atob(text);
  const values = [];
  for (let at = 0; at < bytes.length; at += width) {
    let code = 0;
    for (let byte = width - 1; byte >= 0; byte--) code = code * 256 + bytes.charCodeAt(at + byte);
    values.push(code ? (least + code - 1) / scale : NaN);
  }
  return values;
}

// Returns a variable with the series of one site.
function atSite(variable, site) {
  const packed = variable.sites[site];
  const scale = 10 ** packed.decimals;
  const length = variable.times.length;
  const rows = (labels, values) => labels.map((_, row) => values.slice(row * length, (row + 1) * length));
  const quantiles = rows(variable.percents, unpacked(packed.quantiles, scale));
  const number = (value) => (Number.isNaN(value) ? "–" : value.toFixed(packed.decimals).replace("-", "−"));
  return {
    ...variable,
    quantiles,
    low: quantiles[0],
    median: quantiles[variable.percents.indexOf(50)],
    high: quantiles[quantiles.length - 1],
    coverage: +(variable.percents[quantiles.length - 1] - variable.percents[0]).toFixed(2),
    chances: rows(variable.events, unpacked(packed.chances, 1)),
    before: unpacked(packed.before, scale),
    reportTimes: unpacked(packed.reportTimes, 1),
    reports: unpacked(packed.reports, scale),
    number,
    amount: (value) => `${number(value)}\u00a0${variable.units}`.trim(),
  };
}

const percent = (value) => (Number.isNaN(value) ? "–" : `${value}%`);
const range = (series, at) => `${series.number(series.low[at])} to ${series.amount(series.high[at])}`;
const known = (series) => series.times.map((_, at) => at).filter((at) => !Number.isNaN(series.median[at]));

// Returns the indices of the times that are still to come: after the update's reports and, if any is, after now.
function ahead(series) {
  for (const from of [now(), content.updated ?? -Infinity]) {
    const later = known(series).filter((at) => series.times[at] > from);
    if (later.length) return later;
  }
  return known(series);
}

// ---- Sentences ----

function when(series, at) {
  const begin = series.begins[at];
  const end = series.times[at];
  if (!series.isDaily) return moment(end);
  return weekday(begin) === weekday(end - 1) ? date(begin) : `${weekday(begin)} to ${weekday(end)}`;
}

function updateSentence(series) {
  const change = (at) => series.median[at] - series.before[at];
  const compared = ahead(series).filter((at) => !Number.isNaN(change(at)));
  if (!compared.length) return null;
  const most = compared.reduce((best, at) => (Math.abs(change(at)) > Math.abs(change(best)) + 1e-9 ? at : best));
  const verb = change(most) > 0 ? "raised" : "lowered";
  const text = change(most)
    ? `The update ${verb} the forecast by up to ${series.amount(Math.abs(change(most)))} (${when(series, most)}).`
    : "The update left the forecast for the times ahead as it was.";
  return html("p", { class: "change" }, text);
}

function reportSentence(series) {
  const last = series.reports.length - 1;
  if (last < 0) return null;
  const text = `Newest report: ${series.amount(series.reports[last])} (${moment(series.reportTimes[last])}).`;
  return html("p", { class: "newest" }, text);
}

function chanceSentence(series, event) {
  const chances = series.chances[event];
  const most = ahead(series).reduce((best, at) => (chances[at] > chances[best] ? at : best));
  const peak = chances[most] ? `up to ${percent(chances[most])} (${when(series, most)})` : "0% at all times ahead";
  return html("p", { class: "odds" }, `Chance of being ${series.events[event]}: ${peak}.`);
}

function reading(series, at) {
  const odds = series.events.map((event, row) => ` · ${percent(series.chances[row][at])} ${event}`);
  const rest = ` ${when(series, at)} · likely ${range(series, at)}${odds.join("")}`;
  return [html("b", {}, series.amount(series.median[at])), rest];
}

// ---- The plume ----

// Returns round values that span a range.
function ticks(low, high) {
  const rough = (high - low || Math.abs(high) / 10 || 1) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.floor(low / step);
  const count = Math.max(Math.ceil(high / step) - first, 1) + 1;
  return Array.from({ length: count }, (_, index) => +((first + index) * step).toPrecision(10));
}

// Returns the runs of indices at which a series has values.
function runs(values) {
  const found = [[]];
  values.forEach((value, at) => (Number.isNaN(value) ? found.push([]) : found[found.length - 1].push(at)));
  return found.filter((run) => run.length);
}

function timeAxis(x, first, last, bottom) {
  const dayWidth = x(first + DAY) - x(first);
  const hours = [1, 3, 6, 12, 24].find((step) => (dayWidth * step) / 24 >= 26) || 24;
  const parts = [];
  let labelled = -Infinity;
  for (let time = Math.ceil(first / 15) * 15; time <= last; time += 15) {
    const hour = local(time).getUTCHours();
    const isNewDay = weekday(time) !== weekday(time - 15);
    if (isNewDay && dayWidth > 8) parts.push(svg("path", { class: "rule", d: `M${x(time)},4V${bottom}` }));
    const opensWithRoom = time < first + 15 && (dayWidth * (24 - hour)) / 24 > 56;
    if ((isNewDay || opensWithRoom) && x(time) - labelled > 50 && x(last) - x(time) > 40) {
      parts.push(svg("text", { x: x(time) + 4, y: 14 }, weekday(time)));
      labelled = x(time);
    }
    if (hours < 24 && hour % hours === 0 && local(time).getUTCMinutes() === 0) {
      const y = PLOT.top + PLOT.height + 15;
      parts.push(svg("text", { x: x(time), y, "text-anchor": "middle" }, two(hour)));
    }
  }
  return parts;
}

function plume(series, x, y) {
  // A value without neighbours gets a width, so that it shows.
  const points = (values, run) =>
    run.length > 1
      ? run.map((at) => `${x(series.times[at]).toFixed(1)},${y(values[at]).toFixed(1)}`)
      : [-4, 4].map((side) => `${x(series.times[run[0]]) + side},${y(values[run[0]])}`);
  const line = (values, kind) =>
    svg("path", { class: kind, d: runs(values).map((run) => `M${points(values, run).join("L")}`).join("") });
  const middle = series.percents.indexOf(50);
  const bandCount = Math.min(middle, series.percents.length - 1 - middle);
  const parts = [];
  for (let band = 0; band < bandCount; band++) {
    const low = series.quantiles[band];
    const high = series.quantiles[series.percents.length - 1 - band];
    const outline = (run) => `M${[...points(low, run), ...points(high, run).reverse()].join("L")}Z`;
    parts.push(svg("path", { class: "band", d: runs(low).map(outline).join("") }));
  }
  if (series.before.length) parts.push(line(series.before, "before"));
  parts.push(line(series.median, "median"));
  series.reports.forEach((value, at) =>
    parts.push(svg("circle", { class: "report", cx: x(series.reportTimes[at]), cy: y(value), r: 2.6 })),
  );
  return parts;
}

function chanceStrip(series, event, x, top, right) {
  const base = top + PLOT.strip - 6;
  const width = Math.max(Math.min((0.6 * (right - x(series.times[0]))) / series.times.length, 12), 1);
  const bars = known(series).map((at) => {
    const height = (PLOT.bar * series.chances[event][at]) / 100;
    return svg("rect", { class: "chance", x: x(series.times[at]) - width / 2, y: base - height, width, height });
  });
  return [
    svg("text", { x: PLOT.left, y: top + 15 }, `Chance of being ${series.events[event]}`),
    svg("text", { x: PLOT.left - 6, y: base - PLOT.bar + 4, "text-anchor": "end" }, "100%"),
    svg("text", { x: PLOT.left - 6, y: base + 4, "text-anchor": "end" }, "0"),
    svg("path", { class: "rule", d: `M${PLOT.left},${base}H${right}M${PLOT.left},${base - PLOT.bar}H${right}` }),
    ...bars,
  ];
}

// Returns the chart, which tells `choose` the index of the time that the reader points at.
function chart(series, width, [first, last], choose) {
  const values = [...series.low, ...series.high, ...series.before, ...series.reports].filter(Number.isFinite);
  const levels = ticks(Math.min(...values), Math.max(...values));
  const right = width - PLOT.right;
  const bottom = PLOT.top + PLOT.height;
  const stripsTop = bottom + 20;
  const height = stripsTop + PLOT.strip * series.events.length;
  const x = (time) => PLOT.left + ((right - PLOT.left) * (time - first)) / (last - first);
  const y = (value) => bottom - (PLOT.height * (value - levels[0])) / (levels[levels.length - 1] - levels[0]);

  const figure = svg("svg", { class: "plume", width, height, role: "img", tabindex: 0, "aria-label": series.label });
  for (const level of levels) {
    figure.append(
      svg("path", { class: "rule", d: `M${PLOT.left},${y(level)}H${right}` }),
      svg("text", { x: PLOT.left - 6, y: y(level) + 4, "text-anchor": "end" }, String(level).replace("-", "−")),
    );
  }
  figure.append(...timeAxis(x, first, last, bottom), ...plume(series, x, y));
  series.events.forEach((_, event) =>
    figure.append(...chanceStrip(series, event, x, stripsTop + event * PLOT.strip, right)),
  );
  if (now() > first && now() < last) {
    figure.append(
      svg("path", { class: "now", d: `M${x(now())},${PLOT.top}V${bottom}` }),
      svg("text", { x: x(now()) - 3, y: PLOT.top + 12, "text-anchor": "end" }, "now"),
    );
  }

  const cursor = figure.appendChild(svg("path", { class: "cursor" }));
  const indices = known(series);
  let chosen;
  const pointAt = (at) => {
    chosen = at;
    cursor.setAttribute("d", `M${x(series.times[at])},${PLOT.top}V${bottom}`);
    choose(at);
  };
  const follow = (event) => {
    const distance = (at) => Math.abs(x(series.times[at]) - event.clientX + figure.getBoundingClientRect().left);
    pointAt(indices.reduce((best, at) => (distance(at) < distance(best) ? at : best)));
  };
  figure.addEventListener("pointerdown", follow);
  figure.addEventListener("pointermove", follow);
  figure.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key] || 0;
    pointAt(indices[indices.indexOf(chosen) + step] ?? chosen);
  });
  pointAt(ahead(series)[0]);
  return figure;
}

function legend(series) {
  const entry = (shape, text) => html("span", {}, svg("svg", { width: 20, height: 10 }, shape), text);
  return html(
    "p",
    { class: "legend" },
    entry(svg("path", { class: "median", d: "M1,5H19" }), "forecast"),
    entry(svg("rect", { class: "band", width: 20, height: 10 }), `likely (${series.coverage}%)`),
    series.before.some(Number.isFinite) && entry(svg("path", { class: "before", d: "M0,5H20" }), "before the update"),
    series.reports.length && entry(svg("circle", { class: "report", cx: 10, cy: 5, r: 3 }), "reports"),
  );
}

// ---- Days and tables ----

function days(series) {
  const day = (at) =>
    html(
      "div",
      { class: "day" },
      html("p", { class: "soft" }, when(series, at)),
      html("b", {}, series.amount(series.median[at])),
      html("p", { class: "soft" }, range(series, at)),
      ...series.events.map((event, row) => html("p", { class: "odds" }, `${percent(series.chances[row][at])} ${event}`)),
    );
  return html("div", { class: "days" }, ...known(series).map(day));
}

function table(series) {
  const columns = [
    ...series.percents.map((each, row) => [each === 50 ? "median" : `${each}%`, series.quantiles[row], series.number]),
    ...(series.before.length ? [["before the update", series.before, series.number]] : []),
    ...series.events.map((event, row) => [event, series.chances[row], percent]),
  ];
  const row = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  const rows = known(series).map((at) =>
    row("td", [when(series, at), ...columns.map(([, values, words]) => words(values[at]))]),
  );
  const head = row("th", ["time", ...columns.map(([name]) => name)]);
  const numbers = html("div", { class: "scroll" }, html("table", {}, head, ...rows));
  return html("details", {}, html("summary", {}, "All the numbers"), numbers);
}

// ---- A site ----

function showVariable(series, span) {
  const section = main.appendChild(html("section", { "data-variable": series.name, class: series.isDaily ? "daily" : "" }));
  const about = [series.name, series.units && `in ${series.units}`, series.description].filter((each) => each);
  const subtitle = html("p", { class: "soft" }, about.join(" · "));
  section.append(html("h3", {}, series.label), subtitle);
  if (!known(series).length) {
    section.append(html("p", {}, "There is no forecast of this here."));
    return;
  }
  const parts = [];
  if (series.isDaily) {
    parts.push(days(series), html("p", { class: "soft" }, `Each range has a chance of ${series.coverage}%.`));
  } else {
    const readout = html("p", { class: "reading" });
    const choose = (at) => readout.replaceChildren(...reading(series, at));
    parts.push(readout, chart(series, subtitle.clientWidth, span, choose), legend(series));
    parts.push(...series.events.map((_, event) => chanceSentence(series, event)), reportSentence(series));
  }
  parts.push(updateSentence(series), ...series.cautions.map((each) => html("p", { class: "soft" }, each)));
  filled(section, {}, [...parts, table(series)]);
}

const siteName = (site) => content.sites[site].name || `Site ${site + 1}`;

function position({ lat, lon, elevation }) {
  const parts = [];
  if (lat !== null && lon !== null) {
    const east = ((lon + 540) % 360) - 180;
    parts.push(`${Math.abs(lat).toFixed(2)}° ${lat < 0 ? "S" : "N"}`);
    parts.push(`${Math.abs(east).toFixed(2)}° ${east < 0 ? "W" : "E"}`);
  }
  if (elevation !== null) parts.push(`${Math.round(elevation)} m`);
  return parts.join(", ");
}

let shownSite = 0;
let shownWidth = 0;

function showSite(site) {
  shownSite = site;
  const all = content.variables.map((variable) => atSite(variable, site));
  // The charts share one axis of time, so that they can be read down the page.
  const times = all.flatMap((series) => [...series.times, ...series.reportTimes]);
  const span = [Math.min(...times) - HOUR / 2, Math.max(...times) + HOUR / 2];
  const scrolled = window.scrollY;
  shownWidth = main.clientWidth;
  main.replaceChildren(html("h2", {}, siteName(site)), html("p", { class: "soft" }, position(content.sites[site])));
  for (const source of new Set(all.map((series) => series.source))) {
    for (const series of all.filter((each) => each.source === source)) showVariable(series, span);
  }
  window.scrollTo(0, scrolled);
}

// Lists the sites whose names hold a text, whatever their case and accents, and returns them.
function listSites(text) {
  const plain = (name) => name.normalize("NFD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
  const found = content.sites.map((_, site) => site).filter((site) => plain(siteName(site)).includes(plain(text)));
  picker.replaceChildren(...found.map((site) => new Option(siteName(site), site, false, site === shownSite)));
  if (!found.length) picker.append(new Option("No site has that name", ""));
  return found;
}

// The address names the site, so that a bookmark finds it in tomorrow's page too.
const anchor = (site) => `#${new URLSearchParams({ site: siteName(site) })}`;

function pick(site) {
  showSite(site);
  try {
    history.replaceState(null, "", anchor(site));
  } catch {
    // A page inside a mail or a frame may not change its address.
  }
}

function showAddressedSite() {
  const name = new URLSearchParams(location.hash.slice(1)).get("site");
  const site = content.sites.findIndex((_, each) => siteName(each) === name);
  showSite(Math.max(site, 0));
  if (name !== null && site < 0) main.prepend(html("p", { class: "warning" }, `This forecast has no site "${name}".`));
  search.value = "";
  listSites("");
}

picker.addEventListener("change", () => picker.value && pick(Number(picker.value)));
search.addEventListener("input", () => {
  const found = listSites(search.value.trim());
  if (found.length && !found.includes(shownSite)) pick(found[0]);
});
const fitWidth = () => main.clientWidth !== shownWidth && showSite(shownSite);
addEventListener("resize", fitWidth);
addEventListener("hashchange", showAddressedSite);
search.hidden = content.sites.length <= FEW_SITES;
picker.hidden = content.sites.length === 1;
document.getElementById("zone").textContent = `Times are those of ${content.zone}.`;
showAge();
setInterval(showAge, 60000);
showAddressedSite();
