"""All that a replay tells, put together once for the terminal, the JSON and the report."""

from collections.abc import Sequence
from pathlib import Path

from bandmarket.offline.replay import coverage, output, received
from bandmarket.offline.replay.costs import Costs
from bandmarket.offline.replay.network import NetworkScores
from bandmarket.offline.replay.scores import Result
from bandmarket.reporting.sections import Notice, Section, as_text
from bandmarket_runtime.config import Duration


class Findings:
    """Owns the words, tiles, tables and JSON `document` of a result.

    The command makes one, calls `add_` for each thing that its options asked for, and then prints or writes it.
    """

    def __init__(self, result: Result, buying: str | Sequence[float], cautions: Sequence[str]) -> None:
        """`cautions` are those about the source of the history."""
        self._result = result
        period = Duration(seconds=result.history.trace.step)
        self._setting = f"Periods of {period}, with {output.describe_buying(buying)}."
        self._summary = f"{self._setting} {output.verdict(result)}"
        covered = coverage.coverage(result)
        self._judgement = output.judgement(result, covered)
        self._cautions = [*cautions, *coverage.cautions(result, covered)]
        self._tiles = output.tiles(result, self._judgement.tone)
        self._tables = [output.policies(result)]
        self.document = output.to_json(result, covered) | {"cautions": self._cautions}

    def add_flood(self, link_mbps: float | None) -> None:
        delivery = received.received(self._result.periods)
        self._tiles.append(received.tile(delivery))
        self._tables.insert(0, received.section(delivery, link_mbps))
        self.document["congested"] = delivery.to_json()

    def add_network(self, network: NetworkScores) -> None:
        self._summary = (
            f"{self._setting} {network.in_words()} Figures that name no link or route are of all tenants together,"
            f" as if on one link. {output.verdict(self._result)}"
        )
        self._tiles.insert(0, network.tile())
        self._tables[:0] = network.sections()
        self.document["network"] = network.to_json()

    def add_costs(self, price: float, currency: str | None) -> None:
        costs = Costs(self._result, price, currency)
        self._tiles.append(costs.tile())
        self._tables.append(costs.section())
        self.document = costs.added_to(self.document)

    def as_text(self) -> str:
        trust = [self._judgement.title, self._judgement.text, coverage.in_words(self._result), *self._cautions]
        sections = (Section("Result", self._summary), Section("How far to trust it", " ".join(trust)), *self._tables)
        return "\n\n".join(map(as_text, sections))

    def write_report(self, path: Path, title: str) -> None:
        # matplotlib is slow to import, and only the report needs it.
        from bandmarket.offline.replay import charts
        from bandmarket.reporting import report

        notices = [self._judgement]
        if self._cautions:
            notices.append(Notice("Bear in mind.", " ".join(self._cautions)))
        summary = f"{self._summary} {coverage.in_words(self._result)}"
        report.write(path, title, summary, [*self._tables, *charts.sections(self._result)], self._tiles, notices)
