// The second row of figures: the capacity, the price, and the month so far.

import { amount, money, percent, rate, sentence } from "./format.js";
import { tile } from "./tiles.js";

export function showMoney(status) {
  tile("capacity", "Capacity", capacity(status));
  tile("price", "Price", price(status));
  tile("month", monthTitle(status.month_so_far), month(status));
}

function capacity({ capacity_mbps, latest }) {
  if (capacity_mbps === null) return { figure: "No limit", note: "Set pool.capacity_mbps to have one" };
  const [figure, unit] = rate(capacity_mbps).split(" ");
  return { figure, unit, note: latest && `${percent(latest.reserved_mbps / capacity_mbps)} of it is reserved` };
}

function price({ currency, list_price_per_mbps_month: list, price_per_mbps_month: latest }) {
  const scarce = latest > list * (1 + 1e-9);
  const differs = latest !== null && Math.abs(latest - list) > list * 1e-9;
  return {
    figure: money(latest ?? list, currency),
    unit: "per Mbit/s and month",
    note: differs ? `The list price is ${money(list, currency)}` : "The list price",
    tone: scarce ? "warn" : "",
  };
}

function monthTitle(bill) {
  if (!bill) return "The month so far";
  return `${new Date(bill.month).toLocaleDateString("en", { month: "long", timeZone: "UTC" })} so far`;
}

function month({ month_so_far: bill, month_so_far_reason: reason }) {
  if (!bill) return { note: sentence(reason) };
  const [charges, fees, credit] = [bill.charges, bill.monthly_fee, bill.credit].map((each) => amount(each, bill.currency));
  return {
    figure: amount(bill.amount_due, bill.currency),
    unit: "due",
    note: `Charges ${charges}, plus fees ${fees}, less credits ${credit}`,
  };
}
