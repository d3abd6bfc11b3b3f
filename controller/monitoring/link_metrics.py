"""The series with a `link` label. A pool without `[[link]]` has none."""

from collections.abc import Iterator, Sequence

from prometheus_client.core import Metric

from bandmarket_runtime.arrays import BYTES_PER_MBIT
from controller.model.reservation import LinkReservation
from controller.monitoring.series import COUNTER, Series

_COUNTERS = {
    "periods_scored": "Finished periods with measured demand on a link.",
    "violations": "Those whose guaranteed demand exceeded its reservation.",
    "scarcity_rent": "Its scarcity price times its reservation, over the committed periods.",
}


class LinkMetrics:
    """Owns what has been counted of each link, and its last realised demand. Both go by the link's id."""

    def __init__(self) -> None:
        self._counts: dict[str, dict[str, float]] = {}
        self._realised_mbps: dict[str, float] = {}

    def committed(self, links: Sequence[LinkReservation]) -> None:
        """Also forgets the links that are gone."""
        self._counts = {link.id: self._counts.get(link.id) or dict.fromkeys(_COUNTERS, 0.0) for link in links}
        for link in links:
            self._counts[link.id]["scarcity_rent"] += link.scarcity_price * link.reserved_mbps

    def finished(self, links: Sequence[LinkReservation]) -> None:
        """To be called once for each period."""
        self._realised_mbps = {link.id: link.realised_mbps for link in links if link.realised_mbps is not None}
        for link in links:
            if link.id in self._realised_mbps and link.id in self._counts:
                self._counts[link.id]["periods_scored"] += 1
                self._counts[link.id]["violations"] += bool(link.violated)

    def series(self, pool: str, links: Sequence[LinkReservation]) -> Iterator[Metric]:
        """Of these links only, with the gauges read from them."""
        if not links:
            return
        series, realised = Series(pool), self._realised_mbps
        for name, meaning, mbps in (
            ("reserved", "A link's reservation.", {link.id: link.reserved_mbps for link in links}),
            ("capacity", "The most that may be reserved on it.", {link.id: link.capacity_mbps for link in links}),
            ("forecast", "Expected guaranteed demand on it.", {link.id: link.forecast_mbps for link in links}),
            ("realised", "That of the last scored period.", {link.id: realised.get(link.id) for link in links}),
        ):
            known = {link: value * BYTES_PER_MBIT for link, value in mbps.items() if value is not None}
            yield series.labelled(f"link_{name}_bytes_per_second", meaning, "link", known.items())
        for name, meaning, values in (
            ("list_price", "Its cost per Mbit/s, for one period.", {link.id: link.unit_cost for link in links}),
            ("scarcity_price", "Its price on top of that.", {link.id: link.scarcity_price for link in links}),
            ("theta", "Deviations reserved above its forecast.", {link.id: link.theta for link in links}),
        ):
            yield series.labelled(f"link_{name}", meaning, "link", values.items())
        for name, meaning in _COUNTERS.items():
            counts = {link.id: self._counts.get(link.id, {}).get(name, 0.0) for link in links}
            yield series.labelled(f"link_{name}", meaning, "link", counts.items(), COUNTER)
