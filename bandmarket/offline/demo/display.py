"""What the demo prints. `play` tells a display when it begins, of each period, and when it ends.

`Display` is about the rounds: the rows that `bandmarket history` prints, or else JSON lines with the words on standard
error. `MarketDisplay` tells the evening of `--market` in a newcomer's words: prices, and who gave way.
"""

import statistics
import textwrap
from collections import Counter

import click
import numpy as np

from bandmarket.offline.demo.scene import EVENING_TENANTS, Scene
from bandmarket.reporting import period_rows
from bandmarket_protocol.money import format_price, per_month
from bandmarket_runtime.commands import print_json
from bandmarket_runtime.tables import TableLayout
from controller.daemon import Controller
from controller.model.reservation import Reservation, Summary
from forecasting.seasonal_profile import DAY

_MARKET_HEADINGS = ("time", "forecast", "price", *(tenant.id for tenant in EVENING_TENANTS), "reserved", "used", "fits")
_MARKET_LAYOUT = TableLayout.headed({heading: max(len(heading), 5) for heading in _MARKET_HEADINGS}, labels=1)
_EVERYTHING = 0.995  # the least portion that prints as 100%


class Display:
    """A `Watcher` of `play`. It keeps the summaries for the closing words."""

    def __init__(self, utility: str, *, as_json: bool) -> None:
        self._utility = utility
        self._as_json = as_json
        self._played: list[Summary] = []
        self._scarce_periods: Counter[str] = Counter()
        self._names_links = False

    def begin(self, scene: Scene, controller: Controller, agents: int) -> None:
        traffic, config = scene.traffic, controller.config
        days = traffic.warm_up * traffic.trace.step / DAY
        self._names_links = bool(config.named_links)
        links = f", over {len(config.named_links):,} links, for all tenants together" if config.named_links else ""
        self._say(
            f"Playing {traffic.origin}: {len(config.tenants):,} tenants with `{self._utility}` utilities"
            f" on {agents} agents,\nin periods of {config.schedule.period} on a fast clock,"
            f" after {days:.3g} days of history."
            f"\nFigures are in Mbit/s{links}."
            f"\nStatus page http://{controller.address}/, broker {controller.broker.endpoint()}\n"
        )
        if not self._as_json:
            click.echo(period_rows.LAYOUT.header)

    def period(self, reservation: Reservation) -> None:
        summary = reservation.summary
        self._played.append(summary)
        self._scarce_periods.update(link.id for link in reservation.named_links if link.scarcity_price > 0)
        if self._as_json:
            print_json(reservation.to_json())
        else:
            click.echo(period_rows.row(summary) + period_rows.scarcity_note(reservation.named_links))

    def end(self) -> None:
        played = self._played
        if not played:
            return
        exchanges = [summary.exchanges for summary in played]
        seconds = [summary.round_seconds for summary in played]
        self._say(
            f"\n{sum(summary.status == 'converged' for summary in played)} of {len(played)} rounds converged,"
            f" in a median of {statistics.median(exchanges):g} exchanges (at most {max(exchanges)})"
            f" and {statistics.median(seconds):.2f} s (at most {max(seconds):.2f} s)."
            f"\nPooling reserved {statistics.mean(summary.saving for summary in played):.0%} less than"
            f" the tenants would have alone.\nDemand exceeded the reservation in"
            f" {sum(bool(summary.total.violated) for summary in played)} of {len(played)} periods;"
            f" the long-run target is {played[0].epsilon:.0%}."
        )
        if self._names_links:
            scarce = [
                f"{link} in {count} of {len(played)} periods" for link, count in self._scarce_periods.most_common()
            ]
            self._say(f"Scarce links: {period_rows.first_few(scarce) or 'none'}.")
        if too_few := sum(summary.heard_too_few for summary in played):
            self._say(f"{too_few} of {len(played)} rounds heard too few of the tenants; lengthen --deadline.")

    def _say(self, text: str) -> None:
        click.echo(text, err=self._as_json)


class MarketDisplay:
    """A `Watcher` of `play`. It keeps what the closing words need: the summaries, and each tenant's least portion."""

    def __init__(self) -> None:
        self._played: list[Summary] = []
        self._least_portions = np.ones(len(EVENING_TENANTS))

    def begin(self, scene: Scene, controller: Controller, agents: int) -> None:
        pool = scene.pool
        _paragraph(
            f"{len(EVENING_TENANTS)} made-up tenants share a link of {pool.capacity_mbps:,g} Mbit/s. Every 10 minutes,"
            " each buys a guarantee for a portion of its traffic. The list price is"
            f" {format_price(pool.price_per_mbps_month or 0, pool.currency)} per Mbit/s and month. When they want more"
            " than the link has, the price rises until enough of them give way. This is what each will pay at most:"
        )
        for tenant in EVENING_TENANTS:
            click.echo(f"  {tenant.id:8}{_values_in_words(tenant.values)}")
        click.echo(f"\nWatch it on the status page: {click.style(f'http://{controller.address}/', bold=True)}\n")
        _paragraph(
            "A row is 10 minutes, on a fast clock. It has the forecast of all traffic in Mbit/s, the price, the"
            " portion that each tenant bought, what was reserved for those portions, and what they then used."
            " The guarantee holds if that fits in the reservation. The rest of the traffic is best effort."
        )
        click.echo(_MARKET_LAYOUT.header)

    def period(self, reservation: Reservation) -> None:
        summary = reservation.summary
        self._played.append(summary)
        self._least_portions = np.minimum(self._least_portions, reservation.portions)
        cells = [
            f"{summary.period.start:%H:%M}",
            f"{reservation.mean_mbps.sum():,.0f}",
            _yellow_if(summary.total.scarcity_price > 0, f"{_monthly_price(summary):.2f}"),
            *(_yellow_if(portion < _EVERYTHING, f"{portion:.0%}") for portion in reservation.portions),
            f"{summary.total.reserved_mbps:,.0f}",
            f"{summary.total.realised_mbps:,.0f}",
            click.style("no", fg="red") if summary.total.violated else click.style("yes", fg="green"),
        ]
        click.echo(_MARKET_LAYOUT.line(cells))

    def end(self) -> None:
        if not self._played:
            return
        click.echo()
        _paragraph(f"{self._scarcity_in_words()} {self._guarantee_in_words()}")
        click.echo("Next: docs/concepts.md explains these figures, and docs/demo.md has more to try.")

    def _scarcity_in_words(self) -> str:
        scarce = [summary for summary in self._played if summary.total.scarcity_price > 0]
        if not scarce:
            return "The link had room in every period played, so the price stayed at the list price."
        highest = format_price(round(max(map(_monthly_price, scarce)), 2), scarce[0].currency)
        gave_way: list[str] = []
        kept_all: list[str] = []
        for tenant, least in zip(EVENING_TENANTS, self._least_portions, strict=True):
            (gave_way if least < _EVERYTHING else kept_all).append(tenant.id)
        return (
            f"The link was sold out in {len(scarce)} of {len(self._played)} periods, and the price rose to {highest}."
            f" Gave way: {', '.join(gave_way) or 'nobody'}. Kept everything: {', '.join(kept_all) or 'nobody'}."
        )

    def _guarantee_in_words(self) -> str:
        played = self._played
        totals = [summary.total for summary in played]
        excesses = [(each.realised_mbps or 0) / each.reserved_mbps - 1 for each in totals if each.violated]
        words = f"The guarantee held in {len(played) - len(excesses)} of {len(played)} periods"
        if excesses:
            words += f", and was otherwise missed by at most {max(excesses):.1%}"
        return f"{words}. The promise is that it holds in {1 - played[0].epsilon:.0%} of periods in the long run."


def _values_in_words(values: dict[float, float]) -> str:
    *first_steps, (_, last_value) = values.items()
    if not first_steps:
        return f"{last_value:.2f}"
    firsts = "".join(f"{value:.2f} for the first {up_to:.0%} of its traffic, " for up_to, value in first_steps)
    return f"{firsts}and {last_value:.2f} for the rest"


def _monthly_price(summary: Summary) -> float:
    return per_month(summary.total.unit_cost + summary.total.scarcity_price, summary.period.length)


def _yellow_if(condition: bool, text: str) -> str:
    return click.style(text, fg="yellow") if condition else text


def _paragraph(text: str) -> None:
    click.echo(textwrap.fill(text, 80, break_on_hyphens=False) + "\n")
