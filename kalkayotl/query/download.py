"""Fetching all of a selection, in as many parts as the archive's quotas need."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from astropy.coordinates import angular_separation
from astropy.table import Table, vstack
from tqdm import tqdm

from .._messages import Message
from ..exceptions import ArchiveError, InputError
from .tap import MAX_ROWS, Answer, TapService, TooSlowError

IDS_PER_QUERY = 1000
#: After this many timeouts in a row, splitting the query further is unlikely to help.
_MAX_TIMEOUTS = 10
_MAX_PARTS = 2000
#: Stars that are still together in a tile of this height, in degrees, share a position.
_LEAST_HEIGHT = 1e-8
_QUIET_SECONDS = 10
#: The share of a quota that equal tiles are planned to fill, since the stars are not spread evenly.
_FILLING = 0.8
#: Keeps a star at the very edge of a cone, or at a pole, inside the box, in degrees.
_MARGIN = 1e-4


class TooManyRowsError(InputError):
    """A query has more rows than may be fetched; `count` is a phrase such as "at least 9"."""

    n_rows, count = 0, ""


def check_size(
    n_rows: int, subject: str, most: int | None = None, *, partial: bool = False
) -> None:
    """Refuse more rows than `most`; a `partial` count is of only some of them."""
    most = MAX_ROWS if most is None else most
    if n_rows > most:
        count = f"at least {n_rows:,}" if partial else f"{n_rows:,}"
        error = TooManyRowsError(
            f"{subject} {count} stars, above the limit of {most:,}. "
            + Message("Ask for fewer, as with a smaller radius or a {parallax_range}.")
        )
        error.n_rows, error.count = n_rows, count
        raise error


@dataclass(frozen=True)
class Tile:
    """A box on the sky, in degrees. It excludes its upper limits, so that halves never overlap.

    A box across a right ascension of 0 has limits below 0 or above 360.
    """

    west: float = 0.0
    east: float = 360.0
    south: float = -90.0 - _MARGIN
    north: float = 90.0 + _MARGIN

    @classmethod
    def around(cls, ra: float, dec: float, radius: float) -> "Tile":
        radius += _MARGIN
        south, north = max(dec - radius, cls.south), min(dec + radius, cls.north)
        if abs(dec) + radius >= 90:
            return cls(south=south, north=north)
        half = float(np.degrees(np.arcsin(np.sin(np.radians(radius)) / np.cos(np.radians(dec)))))
        return cls(ra - half, ra + half, south, north)

    def halves(self) -> tuple["Tile", "Tile"]:
        """Cut across the longer side."""
        ra, dec = (self.west + self.east) / 2, (self.south + self.north) / 2
        if (self.east - self.west) * np.cos(np.radians(dec)) > self.north - self.south:
            return replace(self, east=ra), replace(self, west=ra)
        return replace(self, north=dec), replace(self, south=dec)

    def circle(self) -> tuple[float, float, float]:
        """The centre and radius of a cone that holds the box."""
        ra, decs = (self.west + self.east) / 2, np.clip([self.south, self.north], -90, 90)
        dec = float(decs.mean())
        if self.east - self.west > 180:
            return ra % 360, dec, 180.0
        corners = angular_separation(*np.radians([ra, dec, self.east]), np.radians(decs))
        return ra % 360, dec, float(np.degrees(corners.max())) + _MARGIN

    def conditions(self, ra: str, dec: str) -> list[str]:
        """The ADQL that keeps the rows inside, given the names of their coordinates."""
        conditions = [f"{dec} >= {self.south!r}", f"{dec} < {self.north!r}"]
        if self.east - self.west >= 360:
            return conditions
        west, east = self.west % 360, self.east % 360
        joint = "AND" if west <= east else "OR"
        return [*conditions, f"({ra} >= {west!r} {joint} {ra} < {east!r})"]


@dataclass(frozen=True)
class QueriedRows:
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
    """Queries to one service, each of which is split if it is too large or too slow."""

    def __init__(self, service: TapService, progress: bool) -> None:
        self.service, self._progress, self._timeouts = service, progress, 0
        #: By query, so that the archive counts nothing twice; None where it ran out of time.
        self._counted: dict[str, int | None] = {}

    @contextmanager
    def showing(self, label: str) -> Iterator[None]:
        """A progress bar for the queries within, which appears once they prove long or many."""
        appearance = {"desc": label, "unit": " stars", "miniters": 0, "smoothing": 0}
        with tqdm(**appearance, delay=_QUIET_SECONDS, disable=not self._progress) as self._bar:
            self.service.on_wait = lambda: self._bar.update(0)
            yield

    def counts(
        self, selection: QueriedRows, tile: Tile, most: int | None = None
    ) -> dict[Tile, int]:
        """The number of rows in a tile, or in its parts if counting them takes too long.

        They are refused as soon as they are known to be more than `most`.
        """
        waiting, counts = [tile], dict[Tile, int]()
        while waiting:
            tile = waiting.pop(0)
            if (count := self.count_in_one_job(selection, tile)) is None:
                self._show_bar()
                waiting[:0] = tile.halves()
                continue
            counts[tile] = count
            is_partial = tile != selection.bounds
            check_size(sum(counts.values()), "The query matches", most, partial=is_partial)
        return counts

    def count_in_one_job(self, selection: QueriedRows, tile: Tile) -> int | None:
        """The number of rows in a tile, or None if the server runs out of time."""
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

    def selection(self, selection: QueriedRows, quota: int) -> Table:
        """Every row, checked against the server's own counts: not all report an overflow.

        `quota` is the most rows to expect of one query. It is lowered if the server gives fewer.
        """
        waiting = self.counts(selection, selection.bounds)
        self._bar.total = total = sum(waiting.values())
        self._quota, parts = quota, list[Table]()
        while waiting:
            tile, expected = waiting.popitem()
            if total >= _MAX_PARTS * self._quota or tile.north - tile.south < _LEAST_HEIGHT:
                raise ArchiveError(
                    f"{self.service.subject} gives only {self._quota} of {total} rows "
                    "at a time, and truncated or stopped the rest. Try again later, or ask for "
                    "fewer stars, with a smaller cone or tighter cuts."
                )
            # One part is fetched even if it is empty, for its columns.
            if expected or not (parts or waiting):
                whole, short = self._in_equal_tiles(selection, tile, expected)
                parts += whole
                waiting |= short
        table = _stacked(parts)
        table.meta["query"] = selection.query(selection.bounds)
        return table

    def _in_equal_tiles(
        self, selection: QueriedRows, bounds: Tile, expected: int
    ) -> tuple[list[Table], dict[Tile, int]]:
        """Fetch the rows in `bounds`: the tiles that came whole, and the others with their counts.

        Tiles whose rows add up to those `expected` are all whole, which saves a job to count each.
        """
        tiles = [bounds]
        while expected > self._quota * max(1, _FILLING * len(tiles)):
            self._show_bar()
            tiles = [half for tile in tiles for half in tile.halves()]
        fetched: dict[Tile, Table] = {}
        for tile in tiles:
            if (answer := self._attempt(selection.query(tile))) is None:
                self._quota = expected // len(tiles) * 2 // 3
                break  # The others would probably run out of time too.
            fetched[tile] = answer.table
            self._bar.update(len(answer.table))
        sizes = {tile: len(fetched[tile]) if tile in fetched else np.inf for tile in tiles}
        short: dict[Tile, int] = {}
        # The fullest tiles are the likeliest to have been cut short.
        for tile in sorted(tiles, key=sizes.__getitem__, reverse=True):
            if sum(sizes.values()) == expected:
                break
            counts = self.counts(selection, tile)
            sent, sizes[tile] = sizes[tile], sum(counts.values())
            if sizes[tile] < sent < np.inf:
                raise self._inconsistent(f"counted {sizes[tile]} rows but sent {sent}")
            if sent < sizes[tile]:
                self._quota = min(self._quota, len(fetched.pop(tile)))
                self._bar.update(-sent)
            short |= {} if tile in fetched else counts
        if (found := sum(sizes.values())) != expected:
            raise self._inconsistent(f"counted {expected} rows, but {found} in their parts")
        return list(fetched.values()), short

    def identified(self, columns: str, source: str, wanted: list[int]) -> Table:
        """The rows with these identifiers.

        What is missing is asked for again, since a row limit looks like unknown identifiers.
        """
        self._bar.total = len(wanted)
        size, asynchronous = IDS_PER_QUERY, False
        waiting, parts = list(wanted), []
        if len(wanted) > size:
            self._show_bar()
        while batch := waiting[:size]:
            listed = ", ".join(map(str, batch))
            query = f"SELECT {columns} FROM {source} WHERE g.source_id IN ({listed})"
            if (answer := self._attempt(query, asynchronous)) is None:
                # A job gets more time than a synchronous query.
                size, asynchronous = max(1, len(batch) // 2) if asynchronous else size, True
                continue
            parts.append(in_lower_case(answer.table))
            found = set(parts[-1]["source_id"].tolist()) & set(batch)
            if answer.overflowed and not found:
                raise self._inconsistent("truncated the result to no rows")
            del waiting[:size]
            waiting += [each for each in batch if found and each not in found]
            self._bar.update(len(found or batch))
        return _stacked(parts)

    def _attempt(self, query: str, asynchronous: bool = True) -> Answer | None:
        """None if the server ran out of time."""
        try:
            answer = self.service.run(query, asynchronous=asynchronous)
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
        return ArchiveError(f"{self.service.subject} {fault}. Try again later.")


def in_lower_case(table: Table) -> Table:
    """The archive spells some names in capitals, and not the same ones every year."""
    table.rename_columns(table.colnames, [name.lower() for name in table.colnames])
    if "source_id" not in table.colnames:
        raise ArchiveError("The archive's answer has no source_id column. Check its address.")
    return table


def _stacked(parts: list[Table]) -> Table:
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
