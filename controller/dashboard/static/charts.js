import { quiet, shape, tag } from "./dom.js";
import { bitRate, clock, number, percent, size } from "./format.js";

const HEIGHT = 100;
const share = (part, whole) => (whole ? Math.max(0, Math.min(1, part / whole)) : null);

const CHARTS = [
  {
    title: "Requests",
    tone: "accent",
    value: (period) => period.requests / period.seconds,
    format: (rate) => `${number(rate)}/s`,
    note: (all) => `${number(Math.round(all.requests))} in all, ${number(Math.round(all.errors))} failed`,
  },
  {
    title: "Bandwidth",
    tone: "other",
    value: (period) => (period.bytes * 8) / period.seconds,
    format: bitRate,
    note: (all) => `${size(all.bytes)} sent`,
  },
  {
    title: "Hit ratio",
    tone: "good",
    top: 1,
    value: (period) => share(period.hits, period.requests),
    format: percent,
    note: (all) => `${number(Math.round(all.hits))} hits`,
  },
  {
    title: "Origin offload",
    tone: "warn",
    top: 1,
    value: (period) => share(period.bytes - period.origin_bytes, period.bytes),
    format: percent,
    note: (all) => `${size(all.origin_bytes)} from origins`,
  },
];

export function totals(periods) {
  const sum = (name) => periods.reduce((total, period) => total + period[name], 0);
  return Object.fromEntries(Object.keys(periods[0]).map((name) => [name, sum(name)]));
}

function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return Math.ceil(value / unit) * unit;
}

// Stretches of points. A ratio has no value where there was no traffic, and the line breaks there.
function stretches(values, top) {
  const found = [[]];
  values.forEach((value, x) => (value === null ? found.push([]) : found.at(-1).push([x, HEIGHT * (1 - value / top)])));
  return found.filter((points) => points.length);
}

function chart({ title, tone, top, value, format, note }, periods) {
  const values = periods.map(value);
  const text = (each) => (each === null ? "–" : format(each));
  top ??= roundUp(Math.max(1, ...values));
  const lines = stretches(values, top).flatMap((points) => [
    shape("path", { class: "area", d: `M${points[0][0]},${HEIGHT}L${points.join("L")}V${HEIGHT}z` }),
    shape("path", { class: "stroke", d: `M${points.join("L")}h0` }),
  ]);
  const tips = periods.map((period, x) => {
    const tip = shape("title", {}, `${clock(period.start, "medium")}: ${text(values[x])}`);
    return shape("rect", { x: x - 0.5, width: 1, height: HEIGHT }, tip);
  });
  const frame = { viewBox: `0 0 ${values.length - 1} ${HEIGHT}`, preserveAspectRatio: "none", class: tone };
  return tag(
    "div",
    { class: "card chart" },
    quiet(title),
    tag("p", { class: "figure" }, text(values.at(-1))),
    quiet(note(totals(periods))),
    tag("p", { class: "axis" }, format(top)),
    shape("svg", { ...frame, role: "img", "aria-label": `${title} over time` }, lines, tips),
    tag("p", { class: "axis" }, tag("span", {}, clock(periods[0].start)), tag("span", {}, "now")),
  );
}

export const charts = (periods) => CHARTS.map((each) => chart(each, periods));
