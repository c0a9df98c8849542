"""A model that is about to be fitted, and why."""

from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

from ...diagram.fitting import DiagramFit
from ...search import Survey
from ..model.problem import Problem
from ..posterior.ages import with_diagram
from ..posterior.record import Posterior
from ..posterior.stars import Outsiders

if TYPE_CHECKING:
    from ..sampling.peaks import Peaks


@dataclass(frozen=True)
class Choice:
    problem: Problem
    #: Completes "chosen because ..."; None if the user chose.
    reason: str | None = None
    peaks: "Peaks | None" = None
    #: For a list that was searched: what was found, and the stars that `problem` leaves out.
    survey: Survey | None = None
    outsiders: Outsiders | None = None
    outsiders_log_density: float = 0.0
    #: What the user gave as `groups`.
    groups: int | str | None = None
    #: With isochrones: by number, of each group that has enough stars in its diagram.
    diagrams: dict[int, DiagramFit] | None = None

    def complete(self, posteriors: tuple[Posterior, ...]) -> tuple[Posterior, ...]:
        if self.diagrams:
            posteriors = tuple(
                with_diagram(each, self.diagrams, self.problem) for each in posteriors
            )
        return tuple(
            replace(each, settings=each.settings | self._settings(each), outsiders=self.outsiders)
            for each in posteriors
        )

    def _settings(self, posterior: Posterior) -> dict[str, Any]:
        settings: dict[str, Any] = {"choice": self.reason, "search": None}
        if self.groups is not None:
            settings["groups"] = self.groups
        if survey := self.survey:
            own, others = survey.chosen[posterior.group].candidate, survey.others
            settings["search"] = {"cluster": asdict(own), "others": list(map(asdict, others))}
            settings["doubts"] = [*filter(None, [survey.doubt]), *posterior.settings["doubts"]]
        return settings
