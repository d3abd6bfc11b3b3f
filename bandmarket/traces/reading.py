"""Read a file or a folder as a trace, and say what was understood.

`read_trace` has `formats` turn each file into series, and `assembly` make one trace of them all. The stages word their
errors without a subject, as in "holds no samples", and the file's name is put in front here.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bandmarket.traces import assembly, formats, grid, limits
from bandmarket.traces.series import Series, check_units
from bandmarket.traces.trace import Hints, Notes, Trace, TraceError
from bandmarket_runtime.errors import ContentError, listed

_COMPRESSED = (".gz", ".bz2", ".xz")
_DATA = (".csv", ".tsv", ".txt", ".dat", ".json", ".jsonl", ".ndjson")
# Beside the files above, these are more often a program's log or a copy of the data. So they count only alone.
_OTHER_DATA = (".log", ".xml", ".xlsx", ".parquet")


@dataclass(frozen=True, eq=False)
class Reading:
    """`notes` are the assumptions and repairs, each with its topic."""

    path: Path
    trace: Trace
    notes: tuple[tuple[str, str], ...]

    def describe(self) -> str:
        trace = self.trace
        gaps = np.isnan(trace.mbps)
        end = trace.start + trace.step * len(trace.mbps)
        facts = [
            ("series", f"{len(trace.names):,}: {listed(trace.names, 4)}"),
            ("step", _duration(trace.step)),
            ("span", f"{grid.in_utc(trace.start)} to {grid.in_utc(end)} UTC, {_duration(end - trace.start)}"),
            ("total", f"{np.sum(trace.mbps, where=~gaps) / len(trace.measured_rows()):,.6g} Mbit/s on average"),
            ("gaps", f"{gaps.sum():,} of {gaps.size:,} samples ({gaps.mean():.1%})"),
            *self.notes,
        ]
        return "\n".join([f"Read {self.path}", *(f"  {topic:8}{fact}" for topic, fact in facts)])


def read_trace(path: Path, hints: Hints | None = None) -> Reading:
    """Raises TraceError, with the file, the place and the fix, for whatever is unreadable or ambiguous."""
    hints, notes = hints or Hints(), Notes()
    with _errors_at(path):
        found = _read_folder(path, hints, notes) if path.is_dir() else _read_file(path, hints, notes)
        notes.repair("series without samples dropped", sum(not len(series.times) for series in found))
        found = [series for series in found if len(series.times)]
        if not found:
            raise TraceError("holds no samples; check the query and its span")
        trace = assembly.assemble(found, hints, notes)
        if np.isnan(trace.mbps).all():
            raise TraceError("holds only gaps and negative or infinite values; check the query and its span")
    return Reading(path, trace, tuple(notes))


def _read_file(path: Path, hints: Hints, notes: Notes) -> list[Series]:
    found = formats.read_file(path, hints, notes)
    found = [replace(series, name=series.name or _uncompressed_name(path).stem) for series in found]
    check_units(found, notes)
    return found


def _read_folder(folder: Path, hints: Hints, notes: Notes) -> list[Series]:
    """Each file is a tenant, named after it. Several series in one file keep their names after the file's."""
    visible = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    files = _ending_in(_DATA, visible) or _ending_in(_OTHER_DATA, visible)
    if not files:
        raise TraceError(f"has no file ending in {', '.join(_DATA + _OTHER_DATA)}")
    if skipped := sorted({path.name for path in visible} - {path.name for path in files}):
        notes.say("unused", listed(skipped))
    found: list[Series] = []
    samples = 0
    for path in files:
        with _errors_at(path.name):
            inside, tenant = _read_file(path, hints, notes), _uncompressed_name(path).stem
        found += [replace(series, name=tenant if len(inside) == 1 else f"{tenant} {series.name}") for series in inside]
        samples += sum(len(series.values) for series in inside)
        limits.check(len(found), limits.SERIES, "series")
        limits.check(samples, limits.CELLS, "cells")
    return found


@contextmanager
def _errors_at(place: Path | str) -> Iterator[None]:
    """Turn any failure to read into a TraceError that starts with the place."""
    try:
        yield
    except ContentError as error:
        raise TraceError(f"{place}: {error}") from None
    except OSError as error:
        raise TraceError(f"{place}: {error.strerror}") from None
    except MemoryError:
        raise TraceError(f"{place}: does not fit in memory; export a shorter span or fewer series") from None


def _uncompressed_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path


def _ending_in(suffixes: tuple[str, ...], paths: list[Path]) -> list[Path]:
    return [path for path in paths if _uncompressed_name(path).suffix.lower() in suffixes and not _is_prose(path)]


def _is_prose(path: Path) -> bool:
    return path.name.lower().startswith(("readme", "license"))


def _duration(seconds: float) -> str:
    for size, unit in ((86_400, "d"), (3600, "h"), (60, "min")):
        if seconds >= size:
            return f"{seconds / size:.4g} {unit}"
    return f"{seconds:.4g} s"
