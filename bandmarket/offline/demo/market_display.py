"""What `bandmarket demo --market` prints: the market in a newcomer's words, where `display` shows the rounds."""

import textwrap

import click
import numpy as np

from bandmarket.offline.demo import evening
from bandmarket.offline.demo.scene import Scene
from bandmarket_protocol.money import format_price, per_month
from bandmarket_runtime.tables import TableLayout
from controller.daemon import Controller
from controller.model.reservation import Reservation, Summary

_HEADINGS = ("time", "forecast", "price", *(tenant.id for tenant in evening.TENANTS), "reserved", "used", "fits")
_LAYOUT = TableLayout([max(len(heading), 5) for heading in _HEADINGS])
_EVERYTHING = 0.995  # the least portion that prints as 100%


class MarketDisplay:
    """A `Watcher` of `play`. It keeps what the closing words need: the summaries, and each tenant's least portion."""

    def __init__(self) -> None:
        self._played: list[Summary] = []
        self._least_portions = np.ones(len(evening.TENANTS))

    def begin(self, scene: Scene, controller: Controller, agents: int) -> None:
        pool = scene.pool
        _say(
            f"{len(evening.TENANTS)} made-up tenants share a link of {pool.capacity_mbps:,g} Mbit/s. Every 10 minutes,"
            " each buys a guarantee for a portion of its traffic. The list price is"
            f" {format_price(pool.price_per_mbps_month or 0, pool.currency)} per Mbit/s and month. When they want more"
            " than the link has, the price rises until enough of them give way. This is what each will pay at most:"
        )
        for tenant in evening.TENANTS:
            click.echo(f"  {tenant.id:8}{_values_in_words(tenant.values)}")
        click.echo(f"\nWatch it on the status page: {click.style(f'http://{controller.address}/', bold=True)}\n")
        _say(
            "A row is 10 minutes, on a fast clock. It has the forecast of all traffic in Mbit/s, the price, the"
            " portion that each tenant bought, what was reserved for those portions, and what they then used."
            " The guarantee holds if that fits in the reservation. The rest of the traffic is best effort."
        )
        click.echo(click.style(_LAYOUT.line(_HEADINGS), bold=True))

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
        click.echo(_LAYOUT.line(cells))

    def end(self) -> None:
        if not self._played:
            return
        click.echo()
        _say(f"{self._scarcity_in_words()} {self._guarantee_in_words()}")
        click.echo("Next: docs/concepts.md explains these figures, and docs/demo.md has more to try.")

    def _scarcity_in_words(self) -> str:
        scarce = [summary for summary in self._played if summary.total.scarcity_price > 0]
        if not scarce:
            return "The link had room in every period played, so the price stayed at the list price."
        highest = format_price(round(max(map(_monthly_price, scarce)), 2), scarce[0].currency)
        gave_way: list[str] = []
        kept_all: list[str] = []
        for tenant, least in zip(evening.TENANTS, self._least_portions, strict=True):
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


def _say(paragraph: str) -> None:
    click.echo(textwrap.fill(paragraph, 80, break_on_hyphens=False) + "\n")
