"""Whether the chains have converged."""

from typing import NamedTuple

import numpy as np

from ..._libraries import import_quietly
from ..._typing import Floats

MAX_RHAT = 1.01
MIN_ESS = 400


class Diagnostic(NamedTuple):
    rhat: float
    ess_bulk: float
    ess_tail: float

    @property
    def passes(self) -> bool:
        return self.rhat <= MAX_RHAT and self.ess_bulk >= MIN_ESS and self.ess_tail >= MIN_ESS


def _split(draws: Floats) -> Floats:
    return draws[:, : draws.shape[1] // 2 * 2].reshape(2 * len(draws), -1, *draws.shape[2:])


def diagnose(draws: Floats) -> Diagnostic:
    """Rank-normalised R-hat and effective sample sizes of draws (chain, draw)."""
    arviz = import_quietly("arviz")
    draws = _split(draws) if len(draws) == 1 else draws
    if draws.shape[1] < 4 or not np.ptp(draws, axis=1).all():
        return Diagnostic(np.inf, 0.0, 0.0)
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    return Diagnostic(float(arviz.rhat(draws)), float(arviz.ess(draws, method="bulk")), float(tail))


def _diagnose_amplitudes(amplitudes: Floats) -> Diagnostic:
    """The worst of the common offset and of the modes that a quick look finds most suspect."""
    suspects = {0}
    if amplitudes.shape[1] >= 8:
        halves = _split(amplitudes)
        within = halves.var(axis=1).mean(axis=0) + 1e-300
        suspects.add(int(np.argmax(halves.mean(axis=1).var(axis=0) / within)))
        suspects.add(int(np.argmin(np.mean(np.diff(halves, axis=1) ** 2, axis=(0, 1)) / within)))
    rhat, bulk, tail = zip(*(diagnose(amplitudes[..., n]) for n in suspects), strict=True)
    return Diagnostic(max(rhat), min(bulk), min(tail))


def diagnose_parameters(
    parameters: dict[str, Floats], *, are_users: bool = False
) -> dict[str, Diagnostic]:
    """A row for each number. The user's own variables may be constant, or take few values."""
    rows: dict[str, Diagnostic] = {}
    for name, draws in parameters.items():
        series = {
            name + str(list(index)) * bool(index): draws[:, :, *index]
            for index in np.ndindex(draws.shape[2:])
        }
        # A fixed component among inferred ones has nothing to diagnose.
        least = 20 if are_users else 1
        varying = {label: each for label, each in series.items() if len(np.unique(each)) > least}
        rows |= {k: diagnose(v) for k, v in (varying or ({} if are_users else series)).items()}
    return rows


def diagnose_latent(latent: Floats, is_dense: bool, has_parameters: bool) -> dict[str, Diagnostic]:
    """The correlated errors' amplitudes; or a dense model's distances, if there is nothing else."""
    if is_dense:
        return {} if has_parameters else {"mean_star_distance": diagnose(latent.mean(axis=-1))}
    return {"error_field": _diagnose_amplitudes(latent)} if latent.shape[-1] else {}


def shortfall(diagnostics: dict[str, Diagnostic]) -> float:
    """About how many times longer the chains should be."""
    return max(
        (
            max(MIN_ESS / max(min(row.ess_bulk, row.ess_tail), 1), (row.rhat - 1) / (MAX_RHAT - 1))
            for row in diagnostics.values()
        ),
        default=0.0,
    )
