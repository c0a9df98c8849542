"""Fetching all of a selection, in as many parts as the archive's quotas need."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table, vstack
from tqdm import tqdm

from ..exceptions import ArchiveError
from . import adql
from .session import TooSlowError
from .tap import Answer, TapService
from .tiles import Tile

IDS_PER_QUERY = 1000
#: After this many timeouts in a row, splitting the query further is unlikely to help.
_MAX_TIMEOUTS = 10
_MAX_PARTS = 2000
#: Stars still together after this many cuts share a position.
_MAX_CUTS = 60
_QUIET_SECONDS = 10
#: The share of a quota that equal tiles are planned to fill, since the stars are not spread evenly.
_FILLING = 0.8


@dataclass(frozen=True)
class Selection:
    """The rows of a query, and how to ask for those in a tile of the sky."""

    columns: str
    source: str
    conditions: Sequence[str]
    bounds: Tile
    within: Callable[[Tile], list[str]]

    def query(self, tile: Tile, columns: str | None = None) -> str:
        conditions = [*(self.within(tile) if tile != self.bounds else ()), *self.conditions]
        where = " AND ".join(conditions)
        return f"SELECT {columns or self.columns} FROM {self.source} WHERE {where}"


class Download:
    """Queries to one service, with a progress bar once they prove long or many."""

    def __init__(self, service: TapService, bar: Any, counted: dict[str, int | None]) -> None:
        self._service, self._bar, self._counted, self._timeouts = service, bar, counted, 0

    def count(self, selection: Selection, most: int | None = None) -> int:
        """The number of rows, which is refused as soon as it is known to exceed `most`."""
        return sum(n for _, n in self._counts(selection, [selection.bounds], most))

    def count_in_one_job(self, selection: Selection) -> int | None:
        """The number of rows, or None if the server runs out of time."""
        return self._count(selection, selection.bounds)

    def selection(self, selection: Selection, rows_per_part: int) -> Table:
        """Every row, checked against the server's own counts: not all report an overflow."""
        counts = self._counts(selection, [selection.bounds])
        self._bar.total = total = sum(n for _, n in counts)
        parts: list[Table] = []
        if len(counts) == 1 and total > rows_per_part:
            parts, counts = self._in_equal_tiles(selection, total, rows_per_part)
        # An empty result is fetched too, for its columns.
        waiting = [(tile, n, 0) for tile, n in (counts if total else counts[:1]) if n or not total]
        while waiting:
            tile, expected, cuts = waiting.pop()
            if expected <= rows_per_part:
                answer = self._attempt(selection.query(tile))
                if answer is not None and len(answer.table) == expected:
                    parts.append(answer.table)
                    self._bar.update(expected)
                    continue
                if answer is not None and len(answer.table) > expected:
                    raise self._inconsistent(
                        f"counted {expected} rows but sent {len(answer.table)}"
                    )
                rows_per_part = expected * 2 // 3 if answer is None else len(answer.table)
            if total >= _MAX_PARTS * rows_per_part or cuts >= _MAX_CUTS:
                raise ArchiveError(
                    f"{self._service.session.subject} gives only {rows_per_part} of {total} rows "
                    "at a time, and truncated or stopped the rest. Try again later, or ask for "
                    "fewer stars, with a smaller cone or tighter cuts."
                )
            halves = self._counts(selection, tile.halves())
            self._check_sum(expected, sum(n for _, n in halves))
            waiting += [(half, n, cuts + 1) for half, n in halves if n]
        table = stacked(parts)
        table.meta["query"] = selection.query(selection.bounds)
        return table

    def identified(self, columns: str, source: str, wanted: list[int]) -> Table:
        """What is missing is asked for again, since a row limit looks like unknown identifiers."""
        self._bar.total = len(wanted)
        size, asynchronous, parts = IDS_PER_QUERY, False, []
        if len(wanted) > size:
            self._show_bar()
        start, again = 0, list[int]()
        while again or start < len(wanted):
            if not again:
                again, start = wanted[start : start + size], start + size
            batch = again[:size]
            listed = ", ".join(map(str, batch))
            query = f"SELECT {columns} FROM {source} WHERE g.source_id IN ({listed})"
            if (answer := self._attempt(query, asynchronous)) is None:
                # A job gets more time than a synchronous query.
                size, asynchronous = max(1, len(batch) // 2) if asynchronous else size, True
                continue
            parts.append(adql.in_lower_case(answer.table))
            found = set(parts[-1]["source_id"].tolist()) & set(batch)
            if answer.overflowed and not found:
                raise self._inconsistent("truncated the result to no rows")
            done = found or set(batch)
            again = [each for each in again if each not in done]
            self._bar.update(len(done))
        return stacked(parts)

    def _in_equal_tiles(
        self, selection: Selection, total: int, rows_per_part: int
    ) -> tuple[list[Table], list[tuple[Tile, int]]]:
        """The tiles that came whole, and the others with their counts.

        Tiles whose rows add up to the total are all whole, which saves a job to count each.
        """
        self._show_bar()
        tiles = [selection.bounds]
        while total > _FILLING * rows_per_part * len(tiles):
            tiles = [half for tile in tiles for half in tile.halves()]
        fetched: dict[Tile, Table] = {}
        for tile in tiles:
            if (answer := self._attempt(selection.query(tile))) is None:
                break  # The others would probably run out of time too.
            fetched[tile] = answer.table
            self._bar.update(len(answer.table))
        sizes = {tile: len(fetched[tile]) if tile in fetched else np.inf for tile in tiles}
        waiting = []
        # The fullest tiles are the likeliest to have been cut short.
        for tile in sorted(tiles, key=sizes.__getitem__, reverse=True):
            if sum(sizes.values()) == total:
                break
            counts = self._counts(selection, [tile])
            if (counted := sum(n for _, n in counts)) != sizes[tile]:
                self._bar.update(-len(fetched.pop(tile, ())))
                sizes[tile] = counted
                waiting += counts
        self._check_sum(total, int(sum(sizes.values())))
        return list(fetched.values()), waiting

    def _counts(
        self, selection: Selection, tiles: Sequence[Tile], most: int | None = None
    ) -> list[tuple[Tile, int]]:
        """The number of rows in each tile, or in its parts if counting them takes too long."""
        waiting, counts = list(tiles), []
        while waiting:
            if len(waiting) > 1:
                self._show_bar()
            tile = waiting.pop(0)
            if (count := self._count(selection, tile)) is None:
                waiting[:0] = tile.halves()
                continue
            counts.append((tile, count))
            total = sum(n for _, n in counts)
            adql.check_size(total, "The query matches", most, partial=tile != selection.bounds)
        return counts

    def _count(self, selection: Selection, tile: Tile) -> int | None:
        query = selection.query(tile, "COUNT(*) AS n_rows")
        if query not in self._counted:
            answer = self._attempt(query)
            self._counted[query] = None if answer is None else self._number_in(answer)
        return self._counted[query]

    def _number_in(self, answer: Answer) -> int:
        try:
            ((count,),) = answer.table
            return int(count)
        except (TypeError, ValueError):
            raise self._inconsistent("did not answer a count of rows with one number") from None

    def _check_sum(self, expected: int, found: int) -> None:
        if found != expected:
            raise self._inconsistent(f"counted {expected} rows, but {found} in their parts")

    def _attempt(self, query: str, asynchronous: bool = True) -> Answer | None:
        """None if the server ran out of time."""
        try:
            answer = self._service.run(query, asynchronous=asynchronous)
        except TooSlowError as error:
            self._timeouts += 1
            if self._timeouts < _MAX_TIMEOUTS:
                return None
            raise ArchiveError(
                f"{str(error).rstrip('.')}. It did so for {self._timeouts} ever smaller queries, "
                "so it is probably overloaded. Try again later, or sign in for more time."
            ) from None
        self._timeouts = 0
        return answer

    def _show_bar(self) -> None:
        self._bar.delay = 0
        self._bar.refresh()

    def _inconsistent(self, fault: str) -> ArchiveError:
        return ArchiveError(f"{self._service.session.subject} {fault}. Try again later.")


@contextmanager
def downloading(
    service: TapService,
    progress: bool,
    counted: dict[str, int | None] | None = None,
    label: str = "Downloading",
) -> Iterator[Download]:
    """`counted` keeps the answers to counts, by query, for a later download."""
    appearance = {"desc": label, "unit": " stars", "miniters": 0, "smoothing": 0}
    with tqdm(**appearance, delay=_QUIET_SECONDS, disable=not progress) as bar:
        service.session.on_wait = lambda: bar.update(0)
        yield Download(service, bar, {} if counted is None else counted)


def stacked(parts: list[Table]) -> Table:
    filled = [part for part in parts if len(part)] or parts[:1]
    for part in filled:
        for name in part.colnames:
            cells = part[name]
            # A flag that is null is not set, but FITS would store it as true.
            if cells.dtype == bool:
                part[name] = np.ma.filled(cells, False)
            # Text arrives as Python objects, which FITS cannot store.
            if cells.dtype == object and all(isinstance(v, str) for v in cells.data.data):
                part[name] = cells.astype(str)
    return filled[0] if len(filled) == 1 else vstack(filled, metadata_conflicts="silent")
