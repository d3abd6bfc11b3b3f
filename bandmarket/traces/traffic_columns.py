"""Choose the series that are tenants' traffic, by --column or by their names.

All series of a trace are added up, so they must be one measure of different tenants. Where their names show two
directions, or two measures of one tenant, or something that is not traffic, the user must choose.
"""

from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase

from bandmarket.traces import units
from bandmarket.traces.trace import TraceError
from bandmarket.traces.vocabulary import Meaning, meaning, words
from bandmarket_runtime.errors import listed, quoted

EVERYTHING = "*"
BOTH_DIRECTIONS = "holds both inbound and outbound traffic"

_AMOUNT = {"value", "values", "val", "y", "rate", "usage", "demand", "average", "avg", "mean", "sum", "max"}
_SURE_MEASURES = {"unit", "statistic", "not traffic"}
_MEASURES = {*_SURE_MEASURES, "amount", "seldom traffic", "attribute"}
# Among many tenants, a few have names like `uptime-probe`, or `web` and `web-upload`. More than this is no accident.
_BY_CHANCE = 0.15


def is_anonymous(heading: str) -> bool:
    """Whether a heading, like `value` or `Mbit/s`, says nothing of whose traffic it is."""
    return units.is_unit(heading) or _AMOUNT.issuperset(words(units.without_unit(heading)))


def choose(headings: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """The positions of those that --column names. Without it all, if they can be added up."""
    if not wanted:
        _check_headings({heading: meaning(heading) for heading in headings})
        check_names(headings)
        return list(range(len(headings)))
    chosen = sorted({position for name in wanted for position in _matches(headings, name)})
    if not takes_several(wanted):
        check_names([headings[position] for position in chosen])
    return chosen


def takes_several(wanted: Sequence[str]) -> bool:
    """Whether --column asks for several measures on purpose. One pattern, such as `eth0*`, may do so by oversight."""
    return EVERYTHING in wanted or len(wanted) > 1


def check_names(names: Sequence[str]) -> None:
    """Refuse two measures of one subject, like `acme in` and `acme out`."""
    by_subject: defaultdict[tuple[str, ...], dict[frozenset[str], str]] = defaultdict(dict)
    for name in names:
        by_subject[meaning(name).subject].setdefault(meaning(name).measure, name)
    groups = [list(measures.values()) for measures in by_subject.values() if len(measures) > 1]
    are_many = sum(map(len, groups)) > _BY_CHANCE * len(set(names))
    for rivals in groups:
        if has_both_directions(rivals):
            raise ask(BOTH_DIRECTIONS, rivals)
        if are_many or any(meaning(name).kinds & _SURE_MEASURES for name in rivals):
            raise ask("holds several measures of the same traffic", rivals)


def has_both_directions(names: Sequence[str]) -> bool:
    """Most names must have a direction, since among many tenants some are called `check-in` or `far-out`."""
    directed = [meaning(name).directions for name in names if meaning(name).directions]
    return len(set(directed)) > 1 and 2 * len(directed) >= len(names)


def ask(problem: str, candidates: Sequence[str]) -> TraceError:
    """The error that asks the user to choose."""
    return TraceError(
        f"{problem}; choose with --column from {listed(candidates)}, by a name or a pattern,"
        f" or take all with --column '{EVERYTHING}'"
    )


def not_found(name: str, candidates: Sequence[str]) -> TraceError:
    return TraceError(f"--column {quoted(name)} names no single column; choose from {listed(candidates)}")


def fitting(headings: Sequence[str], name: str) -> list[int]:
    """The positions with that whole name, or else those that fit it as a pattern."""
    pattern = name.strip().casefold()
    folded = (heading.casefold() for heading in headings)
    whole = [position for position, heading in enumerate(headings) if name in (heading, units.without_unit(heading))]
    return whole or [position for position, text in enumerate(folded) if text == pattern or fnmatchcase(text, pattern)]


def holding(headings: Sequence[str], name: str) -> list[int]:
    """The positions of those that have the name as a part."""
    return [position for position, heading in enumerate(headings) if name.strip().casefold() in heading.casefold()]


def _matches(headings: Sequence[str], name: str) -> list[int]:
    """By the whole name, else by a pattern, else by a part that only one has."""
    if found := fitting(headings, name):
        return found
    found = holding(headings, name)
    if len(found) == 1:
        return found
    candidates = [headings[position] for position in found] or headings
    raise not_found(name, candidates)


def _check_headings(meanings: dict[str, Meaning]) -> None:
    traffic = [heading for heading, meant in meanings.items() if meant.is_traffic]
    rest = [heading for heading, meant in meanings.items() if not meant.is_other_metric]
    surely_other = sum("not traffic" in meant.kinds for meant in meanings.values())
    if surely_other > _BY_CHANCE * len(meanings) or (traffic and len(rest) < len(meanings)):
        problem = "holds other metrics beside traffic" if rest else "seems to hold no traffic"
        raise ask(problem, traffic or rest or list(meanings))
    if has_both_directions(list(meanings)):
        raise ask(BOTH_DIRECTIONS, traffic)
    # A heading like `value` or `max` names no tenant, so the columns beside it are unlikely to be tenants.
    for heading, meant in meanings.items():
        if len(meanings) > 1 and not meant.subject and meant.kinds & _MEASURES and not meant.is_total:
            raise ask(f"has a column {quoted(heading)}, which names a measure and no tenant", rest or list(meanings))
