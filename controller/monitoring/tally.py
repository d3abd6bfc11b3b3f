"""Keeps the counters of scored periods in step with the ledger, where late demand may change a period's score.

A counter gets what a score has gained since it was last counted. That is noted in the ledger first, so no later
leader counts it again.
"""

from controller.ledger.client import LedgerClient
from controller.ledger.store import Ledger
from controller.model.period import Period, to_ms
from controller.model.reservation import Score, Summary
from controller.monitoring.metrics import Metrics
from controller.sources.unstored import OLDEST_PERIODS

_WATCHED = OLDEST_PERIODS + 16  # with room for the cycles that storing may take
_REMEMBERED = 2 * _WATCHED  # a clock that is set back brings older periods into view again


class Tally:
    """Lives for one term. Owns the highest score that was counted for each recent period, by its start."""

    def __init__(self) -> None:
        self._counted: dict[int, Score] | None = None

    async def update(self, finished: Period, client: LedgerClient, metrics: Metrics) -> None:
        """Count up to `finished`. After one of the ledger's FAILURES, the next call makes up for it."""
        summaries = await client.aside(lambda ledger: _finished(ledger, finished))
        scores = {to_ms(summary.period.start): Score.of(summary) for summary in summaries}
        if self._counted is None:
            self._counted = await client.aside(Ledger.tally)
        if self._counted is None:  # a release without a tally has counted the earlier periods, if there are any
            self._counted = {start: score for start, score in scores.items() if start < to_ms(finished.start)}
        before = self._counted
        highest = before | {start: score.at_least(before.get(start, Score())) for start, score in scores.items()}
        # Periods that are in view are never forgotten, or they would be counted again.
        after = {start: highest[start] for start in {*sorted(highest)[-_REMEMBERED:], *scores}}
        await client.aside(lambda ledger: ledger.save_tally(after))
        self._counted = after
        for start, score in scores.items():
            metrics.count(score.beyond(before.get(start, Score())))
        if scored := [summary for summary in summaries if summary.total.violated is not None]:
            metrics.last_scored(scored[-1])


def _finished(ledger: Ledger, finished: Period) -> list[Summary]:
    summaries = ledger.summaries(until=finished.end, last=_WATCHED)
    return [summary for summary in summaries if summary.period.end <= finished.end]
