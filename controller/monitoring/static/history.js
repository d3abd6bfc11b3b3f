// The pool's demand against its reservation.

import { byId, empty, fill } from "./dom.js";
import { count, plural, rate } from "./format.js";
import { between, spansOf, Timeline } from "./timeline.js";

const timeline = new Timeline(byId("history-chart"), byId("readout"), facts);

export function showHistory({ data, error }) {
  const any = Boolean(data?.periods.length || data?.missed.length);
  if (error) timeline.clear(empty("The history cannot be read", "It comes back when the ledger does."));
  else if (any) draw(data);
  else if (data) timeline.clear(empty("No reservation yet", "The chart begins with the first one."));
  fill(byId("history-note"), any && note(data));
}

function note({ periods, missed }) {
  const lost = missed.reduce((sum, stretch) => sum + stretch.periods, 0);
  const tally = `${plural(periods.length, "period")} reserved, ${lost ? plural(lost, "period") : "none"} missed.`;
  const measured = periods.some(({ realised_mbps }) => realised_mbps !== null);
  if (measured || !periods.length) return tally;
  return `${tally} No demand measured yet: it comes from agents, Prometheus or HTB.`;
}

function draw({ periods, missed }) {
  const gaps = missed.map(({ start, end, periods }) => ({ lost: periods, ...between(start, end) }));
  const fields = ["reserved_mbps", "unpooled_mbps", "realised_mbps"];
  timeline.draw("Demand against reservation", [...spansOf(periods), ...gaps], fields, (pen) => [
    pen.bands("missed", ({ lost }) => lost),
    pen.bands("short", ({ period }) => period?.short_tenants),
    pen.area("reserved_mbps"),
    pen.line("unpooled", "unpooled_mbps"),
    pen.line("reserved", "reserved_mbps"),
    pen.line("demand", "realised_mbps"),
    pen.dots("violation", "realised_mbps", ({ period }) => period?.violated),
  ]);
}

function facts({ period, lost }) {
  if (lost) return [["Missed", plural(lost, "period")]];
  const shortfall = [["Short tenants", count(period.short_tenants)], ["Undelivered", rate(period.undelivered_mbps)]];
  return [
    ["Unpooled", rate(period.unpooled_mbps)],
    ["Reserved", rate(period.reserved_mbps)],
    ["Forecast", rate(period.forecast_mbps)],
    ["Demand", period.realised_mbps === null ? "not measured" : rate(period.realised_mbps)],
    ...(period.short_tenants ? shortfall : []),
    ["Round", period.status],
  ];
}
