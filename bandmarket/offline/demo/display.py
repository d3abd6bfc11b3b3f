"""What the demo prints: a row per period and a summary, or JSON lines with the words on standard error."""

import statistics
from collections import Counter

import click

from bandmarket.offline.demo.scene import Scene
from bandmarket.reporting import period_rows
from controller.daemon import Controller
from controller.model.reservation import Reservation, Summary
from forecasting.seasonal_profile import DAY


class Display:
    """A `Watcher` of `play`. It keeps the summaries for the closing words."""

    def __init__(self, utility: str, *, as_json: bool) -> None:
        self._utility = utility
        self._as_json = as_json
        self._played: list[Summary] = []
        self._scarce_periods: Counter[str] = Counter()
        self._has_links = False

    def begin(self, scene: Scene, controller: Controller, agents: int) -> None:
        traffic, config = scene.traffic, controller.config
        days = traffic.warm_up * traffic.trace.step / DAY
        self._has_links = bool(config.named_links)
        links = f", over {len(config.named_links):,} links, for all tenants together" if config.named_links else ""
        self._say(
            f"Playing {traffic.origin}: {len(config.tenants):,} tenants with `{self._utility}` utilities"
            f" on {agents} agents,\nin periods of {config.schedule.period} on a fast clock,"
            f" after {days:.3g} days of history."
            f"\nFigures are in Mbit/s{links}."
            f"\nStatus page http://{controller.address}/, broker {controller.broker.endpoint()}\n"
        )
        if not self._as_json:
            click.echo(period_rows.HEADER)

    def period(self, reservation: Reservation) -> None:
        summary = reservation.summary
        self._played.append(summary)
        self._scarce_periods.update(link.id for link in reservation.named_links if link.scarcity_price > 0)
        note = period_rows.scarcity_note(reservation.named_links)
        click.echo(period_rows.json_line(reservation) if self._as_json else period_rows.row(summary) + note)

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
        if self._has_links:
            scarce = [
                f"{link} in {count} of {len(played)} periods" for link, count in self._scarce_periods.most_common()
            ]
            self._say(f"Scarce links: {period_rows.first_few(scarce) or 'none'}.")
        if too_few := sum(summary.heard_too_few for summary in played):
            self._say(f"{too_few} of {len(played)} rounds heard too few of the tenants; lengthen --deadline.")

    def _say(self, text: str) -> None:
        click.echo(text, err=self._as_json)
