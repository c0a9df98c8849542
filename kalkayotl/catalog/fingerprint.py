"""Digests of data and settings that are the same in every process."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..gaia.covariance import PUBLISHED, AngularCovariance
from ..members.measurements import Measurements, Motions
from ..priors import Family

#: The fields, and the entries of a provenance, that only name or describe things. A change to
#: another cluster would move the row numbers. Everything else counts, whatever is added later.
_ONLY_LABELS = frozenset(("source_id", "row", "rejected_rows", "rejected_reasons"))
_ONLY_WORDS = frozenset(("notes", "references", "cautions", "file", "columns", "motion_columns"))
_PHRASES = frozenset(("release", "zero_point", "error_scale", "covariance"))
_SEPARATIONS = np.append(0.0, np.geomspace(1e-5, 180, 500))


class Joined(list[Any]):
    """Values that count as one."""


def fingerprint(*values: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(values):
        digest.update(len(part).to_bytes(8, "little") + part)
    return digest.hexdigest()


def derive_seed(seed: int | None, name: str) -> int:
    """A seed for one named job that does not depend on the others."""
    return int(fingerprint(seed, name)[:8], 16) >> 1


def family_facts(prior: Any) -> list[Any]:
    """What tells a user's family from an edited one of the same name."""
    if not isinstance(prior, Family):
        return []
    return [prior.shape_parameters, prior._profile.probe(prior._profile.typical_shape)]


def _parts(value: Any) -> Iterator[bytes]:
    if isinstance(value, Measurements | Motions):
        given = {k: v for k, v in vars(value).items() if k not in _ONLY_LABELS | _ONLY_WORDS}
        facts = given.pop("provenance", {}).items()
        yield from _parts([given, {k: v for k, v in facts if k not in _ONLY_WORDS | _PHRASES}])
    elif isinstance(value, Joined):
        for item in value:
            yield from _parts(item)
    elif isinstance(value, AngularCovariance):
        yield from _parts(value.name if value.name in PUBLISHED else value.variance(_SEPARATIONS))
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield f"{value.shape} {getattr(value, 'unit', '')}".encode()
        yield np.asarray(value, dtype="<f8").tobytes()
    elif isinstance(value, Mapping):
        yield from _parts(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield b"%d items" % len(value)
        for item in value:
            yield from _parts(item)
    else:
        # An object without a stable repr only costs a refit.
        plain = value.item() if isinstance(value, np.generic) else value
        yield repr(plain).encode(errors="backslashreplace")
