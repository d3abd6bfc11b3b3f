// Wire the three routes to the cards. Each is polled by itself, so that a hanging ledger holds up nothing else.

import { poll } from "./api.js";
import { byId } from "./dom.js";
import { duration } from "./format.js";
import { showHistory } from "./history.js";
import { showNotices } from "./notices.js";
import { showRound } from "./round.js";
import { watchTenants } from "./tenants.js";
import { showTiles } from "./tiles.js";

const ranges = [...byId("ranges").children];

let status; // the last one that came
let unreachable = false;
let history = {};

function show() {
  showNotices(status, unreachable, history);
  if (!status) return;
  for (const range of ranges) range.textContent = duration(range.value * status.period_seconds);
  showTiles(status, history);
  showHistory(history);
  showRound(status);
}

const refreshStatus = poll("status", () => ({}), (answer) => {
  status = answer.data ?? status;
  unreachable = !answer.data;
  show();
});

const chosenRange = () => ({ last: ranges.find((range) => range.ariaPressed === "true").value });

const refreshHistory = poll("periods", chosenRange, (answer) => {
  if (answer.code !== 0) history = answer;
  show();
});

const refreshTenants = watchTenants(refresh);

function refresh() {
  refreshStatus();
  refreshHistory();
  refreshTenants();
}

for (const chosen of ranges) {
  chosen.addEventListener("click", () => {
    for (const range of ranges) range.ariaPressed = String(range === chosen);
    refreshHistory();
  });
}
document.addEventListener("visibilitychange", () => document.hidden || refresh());
addEventListener("resize", show);
refresh();
