// Demand against reservation. A period is a level step, and a line breaks wherever a value is missing.

import { canvas, frame, multiples, roundStep, scale, xTick, yTick } from "./chart.js";
import { byId, empty, fill, html, svg } from "./dom.js";
import { day, plural, rate, rateUnit, rounded, time } from "./format.js";

const MINUTE = 60e3;
const DAY = 1440 * MINUTE;
const TIME_STEPS = [1 / 60, 1 / 12, 1 / 4, 1, 5, 10, 30, 60, 120, 180, 360, 720].map((minutes) => minutes * MINUTE);

const chart = byId("history-chart");
let stretches = []; // reserved or missed, each with its `left` and `right` in pixels
let pointer = null;

export function showHistory({ data, error }) {
  stretches = [];
  if (error) fill(chart, empty("The history cannot be read", "It comes back when the ledger does."));
  else if (data?.periods.length || data?.missed.length) fill(chart, draw(data));
  else if (data) fill(chart, empty("No reservation yet", "The chart begins with the first one."));
  fill(byId("history-note"), stretches.length > 0 && note(data));
  showReadout();
}

function note({ periods, missed }) {
  const lost = missed.reduce((sum, stretch) => sum + stretch.periods, 0);
  const tally = `${plural(periods.length, "period")} reserved, ${lost ? plural(lost, "period") : "none"} missed.`;
  const measured = periods.some(({ realised_mbps }) => realised_mbps !== null);
  return measured || !periods.length ? tally : `${tally} No demand measured yet: it comes from agents or Prometheus.`;
}

const between = (start, end) => ({ start: Date.parse(start), end: Date.parse(end) });

function draw({ periods, missed }) {
  const box = { ...frame(chart), top: 24 };
  const spans = [
    ...periods.map((period) => ({ period, ...between(period.period_start, period.period_end) })),
    ...missed.map(({ start, end, periods }) => ({ lost: periods, ...between(start, end) })),
  ].sort((one, other) => one.start - other.start);
  const [from, to] = [spans[0].start, spans.at(-1).end];
  const x = scale(from, to, box.left, box.right);
  stretches = spans.map((span) => ({ ...span, left: x(span.start), right: x(span.end) }));

  const highest = Math.max(0, ...periods.flatMap((p) => [p.reserved_mbps, p.unpooled_mbps, p.realised_mbps])) || 1;
  const step = roundStep(highest / 6);
  const levels = multiples(step, 0, highest + step * 0.999);
  const y = scale(0, levels.at(-1), box.bottom, box.top);
  const [size, unit] = rateUnit(highest);

  const outline = (run, field) =>
    run.map(({ period, left, right }) => `${left},${y(period[field])}H${right}`).join("L");
  const line = (kind, field) =>
    svg("path", { class: kind, d: runs(field).map((run) => `M${outline(run, field)}`).join("") });
  const area = (run) => `M${run[0].left},${box.bottom}L${outline(run, "reserved_mbps")}V${box.bottom}Z`;
  const height = box.bottom - box.top;
  const band = ({ left, right }) =>
    svg("rect", { class: "missed", x: left, y: box.top, width: Math.max(right - left, 2), height });
  const mark = ({ period, left, right }) =>
    svg("circle", { class: "violation", cx: (left + right) / 2, cy: y(period.realised_mbps), r: 4.5 });

  return canvas(
    box,
    `Demand against reservation, in ${unit}`,
    svg("text", { x: 0, y: 6 }, unit),
    levels.map((level) => yTick(box, y(level), rounded(level / size))),
    timeTicks(from, to, box).map((instant) => xTick(box, x(instant), instant % DAY ? time(instant) : day(instant))),
    stretches.filter(({ lost }) => lost).map(band),
    svg("path", { class: "area", d: runs("reserved_mbps").map(area).join("") }),
    line("unpooled", "unpooled_mbps"),
    line("reserved", "reserved_mbps"),
    line("demand", "realised_mbps"),
    stretches.filter(({ period }) => period?.violated).map(mark),
  );
}

/** The unbroken runs of periods that have this field. */
function runs(field) {
  const found = [];
  for (const stretch of stretches.filter(({ period }) => period && period[field] !== null)) {
    if (found.at(-1)?.at(-1).end === stretch.start) found.at(-1).push(stretch);
    else found.push([stretch]);
  }
  return found;
}

function timeTicks(from, to, box) {
  const least = ((to - from) * 70) / Math.max(box.right - box.left, 70);
  const step = TIME_STEPS.find((step) => step >= least) ?? DAY * Math.ceil(least / DAY);
  return multiples(step, from, to - least / 4);
}

function showReadout() {
  const stretch = stretches.find(({ left, right }) => pointer !== null && left <= pointer && pointer < right);
  if (!stretch) return fill(byId("readout"));
  const rows = facts(stretch).flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]);
  const cursor = html("div", pointer > chart.clientWidth / 2 ? "cursor flipped" : "cursor", html("dl", {}, rows));
  cursor.style.left = `${pointer}px`;
  fill(byId("readout"), cursor);
}

function facts({ period, lost, start }) {
  const when = [day(start), `${time(start)} UTC`];
  if (lost) return [when, ["Missed", plural(lost, "period")]];
  return [
    when,
    ["Unpooled", rate(period.unpooled_mbps)],
    ["Reserved", rate(period.reserved_mbps)],
    ["Forecast", rate(period.forecast_mbps)],
    ["Demand", period.realised_mbps === null ? "not measured" : rate(period.realised_mbps)],
    ["Round", period.status],
  ];
}

for (const type of ["pointerdown", "pointermove", "pointerleave"]) {
  chart.addEventListener(type, (event) => {
    pointer = type === "pointerleave" ? null : event.clientX - chart.getBoundingClientRect().left;
    showReadout();
  });
}
