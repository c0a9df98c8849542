"""What a fit did, as a paragraph for a paper, and the works to cite for it."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

import numpy as np
from astropy.table import Table

from ..diagram.priors import default_priors
from ..exceptions import InputError
from ..gaia.releases import KNOWN_CATALOGUES
from ..inference.evidence.result import Evidence
from ..inference.posterior.record import Posterior
from ..members.measurements import NOT_IN_SUBSAMPLE
from ..members.selection import describe_limits
from .estimates import counted
from .tables import ResultTable
from .text import inferred_window, model_errors
from .view import GroupView

#: What each work is cited for, its reference, and its ADS bibcode.
WORKS = {
    "method": ("the method", "Olivares et al. 2020, A&A 644, A7", "2020A&A...644A...7O"),
    "gaia": ("Gaia", "Gaia Collaboration 2016, A&A 595, A1", "2016A&A...595A...1G"),
    "hipparcos": ("Hipparcos", "ESA 1997, ESA SP 1200", "1997ESASP1200.....E"),
    "hipparcos2007": (
        "Hipparcos, if you used its new reduction",
        "van Leeuwen 2007, A&A 474, 653",
        "2007A&A...474..653V",
    ),
    "dr1": ("Gaia DR1", "Gaia Collaboration 2016, A&A 595, A2", "2016A&A...595A...2G"),
    "dr2": ("Gaia DR2", "Gaia Collaboration 2018, A&A 616, A1", "2018A&A...616A...1G"),
    "edr3": ("Gaia EDR3", "Gaia Collaboration 2021, A&A 649, A1", "2021A&A...649A...1G"),
    "dr3": ("Gaia DR3", "Gaia Collaboration 2023, A&A 674, A1", "2023A&A...674A...1G"),
    "dr4": (
        "Gaia DR4 (cite its summary paper too)",
        "Gaia Collaboration 2026, Gaia Data Release 4, https://www.cosmos.esa.int/web/gaia/dr4",
        "",
    ),
    "lindegren2018": (
        "DR2 astrometry",
        "Lindegren et al. 2018, A&A 616, A2",
        "2018A&A...616A...2L",
    ),
    "lindegren2021": (
        "EDR3 astrometry",
        "Lindegren et al. 2021, A&A 649, A2",
        "2021A&A...649A...2L",
    ),
    "lindegren2021_zero_point": (
        "the zero point",
        "Lindegren et al. 2021, A&A 649, A4",
        "2021A&A...649A...4L",
    ),
    "vasiliev2019": ("the covariance", "Vasiliev 2019, MNRAS 489, 623", "2019MNRAS.489..623V"),
    "vasiliev2021": (
        "the covariance",
        "Vasiliev & Baumgardt 2021, MNRAS 505, 5978",
        "2021MNRAS.505.5978V",
    ),
    "maizapellaniz2021": (
        "the covariance",
        "Maíz Apellániz, Pantaleoni González & Barbá 2021, A&A 649, A13",
        "2021A&A...649A..13M",
    ),
    "elbadry2021": (
        "the error scale",
        "El-Badry, Rix & Heintz 2021, MNRAS 506, 2269",
        "2021MNRAS.506.2269E",
    ),
    "maizapellaniz2022": (
        "the error scale",
        "Maíz Apellániz 2022, A&A 657, A130",
        "2022A&A...657A.130M",
    ),
    "cantatgaudin2021": (
        "the frame's spin",
        "Cantat-Gaudin & Brandt 2021, A&A 649, A124",
        "2021A&A...649A.124C",
    ),
    "katz2023": ("radial velocities", "Katz et al. 2023, A&A 674, A5", "2023A&A...674A...5K"),
    "blomme2023": ("radial velocities", "Blomme et al. 2023, A&A 674, A7", "2023A&A...674A...7B"),
    "babusiaux2023": (
        "radial velocity errors",
        "Babusiaux et al. 2023, A&A 674, A32",
        "2023A&A...674A..32B",
    ),
    "king": ("the King profile", "King 1962, AJ 67, 471", "1962AJ.....67..471K"),
    "eff": ("the EFF profile", "Elson, Fall & Freeman 1987, ApJ 323, 54", "1987ApJ...323...54E"),
    "plummer": ("the Plummer profile", "Plummer 1911, MNRAS 71, 460", "1911MNRAS..71..460P"),
    "edsd": ("the EDSD prior", "Bailer-Jones 2015, PASP 127, 994", "2015PASP..127..994B"),
    "ggd": ("the GGD prior", "Bailer-Jones et al. 2021, AJ 161, 147", "2021AJ....161..147B"),
    "PARSEC": ("the isochrones", "Bressan et al. 2012, MNRAS 427, 127", "2012MNRAS.427..127B"),
    "tang2014": (
        "PARSEC's massive stars",
        "Tang et al. 2014, MNRAS 445, 4287",
        "2014MNRAS.445.4287T",
    ),
    "chen2014": ("PARSEC's dwarfs", "Chen et al. 2014, MNRAS 444, 2525", "2014MNRAS.444.2525C"),
    "chen2015": (
        "PARSEC's massive stars",
        "Chen et al. 2015, MNRAS 452, 1068",
        "2015MNRAS.452.1068C",
    ),
    "MIST": ("the isochrones", "Choi et al. 2016, ApJ 823, 102", "2016ApJ...823..102C"),
    "BaSTI": ("the isochrones", "Hidalgo et al. 2018, ApJ 856, 125", "2018ApJ...856..125H"),
    "fitzpatrick2019": (
        "the extinction law",
        "Fitzpatrick et al. 2019, ApJ 886, 108",
        "2019ApJ...886..108F",
    ),
    "kroupa2001": ("the mass function", "Kroupa 2001, MNRAS 322, 231", "2001MNRAS.322..231K"),
    "pymc": ("PyMC", "Abril-Pla et al. 2023, PeerJ Computer Science 9, e1516", ""),
    "nutpie": ("nutpie", "Seyboldt, Carlson & Carpenter 2026, arXiv:2603.18845", ""),
    "arviz": ("ArviZ", "Martin et al. 2026, Journal of Open Source Software 11, 9889", ""),
    "dynesty": ("dynesty", "Speagle 2020, MNRAS 493, 3132", "2020MNRAS.493.3132S"),
    "dynesty_code": ("dynesty's code", "Koposov et al. 2026, doi:10.5281/zenodo.3348367", ""),
    "astropy": ("Astropy", "Astropy Collaboration 2022, ApJ 935, 167", "2022ApJ...935..167A"),
}
#: What BibTeX needs besides, for the works that ADS cannot supply by their bibcodes.
_DETAILS = {
    "pymc": {
        "title": "{PyMC}: A Modern and Comprehensive Probabilistic Programming Framework in "
        "{Python}",
        "doi": "10.7717/peerj-cs.1516",
    },
    "nutpie": {
        "title": "Preconditioning {Hamiltonian Monte Carlo} by minimizing {Fisher} Divergence",
        "doi": "10.48550/arXiv.2603.18845",
    },
    "arviz": {
        "title": "{ArviZ}: a modular and flexible library for exploratory analysis of {Bayesian} "
        "models",
        "doi": "10.21105/joss.09889",
    },
    "dynesty_code": {"title": "dynesty", "doi": "10.5281/zenodo.3348367"},
}
_INITIALS = {
    "Abril-Pla": "O.", "Babusiaux": "C.", "Bailer-Jones": "C. A. L.", "Barbá": "R. H.",
    "Baumgardt": "H.", "Blomme": "R.", "Brandt": "T. D.", "Cantat-Gaudin": "T.", "Carlson": "E. L.",
    "Carpenter": "B.", "El-Badry": "K.", "Elson": "R. A. W.", "Fall": "S. M.", "Freeman": "K. C.",
    "Heintz": "T. M.", "Katz": "D.", "King": "I.", "Koposov": "S.", "Lindegren": "L.",
    "Martin": "O. A.", "Maíz Apellániz": "J.", "Olivares": "J.", "Pantaleoni González": "M.",
    "Plummer": "H. C.", "Rix": "H.-W.", "Seyboldt": "A.", "Speagle": "J. S.", "van Leeuwen": "F.",
    "Vasiliev": "E.", "Bressan": "A.", "Choi": "J.", "Fitzpatrick": "E. L.", "Hidalgo": "S. L.",
    "Kroupa": "P.", "Chen": "Y.", "Tang": "J.",
}  # fmt: skip
_REFERENCE = re.compile(r"(?P<authors>.+?) (?P<year>\d{4}), (?P<where>.+)")
_ARTICLE = re.compile(r"(?P<journal>[^,]+) (?P<volume>\d+)(?:, (?P<pages>\w+))?")
#: A work in the wording of a family or an estimate.
_CITATION = re.compile(r"\{(\w+)(:\(\))?\}")
_ERROR_RECIPES = ("elbadry2021", "maizapellaniz2022")
#: By parameter of a velocity model: what a fit with it included.
_MOTION_OUTLIERS = {
    "wide_scale": "a broader component for kinematic outliers",
    "binary_scale": "heavy tails in radial velocity for unresolved binaries",
}
#: By the works that it follows: a correction of the motions.
_MOTION_CORRECTIONS = {
    ("cantatgaudin2021",): "removed the spin of the bright reference frame",
    ("katz2023", "blomme2023"): "corrected the radial velocities for their known biases",
    ("babusiaux2023",): "rescaled the radial velocities' errors",
}


def methods_paragraph(view: GroupView, evidence: Any) -> str:
    release, methods = KNOWN_CATALOGUES[view.measurements.release], _evidence_methods(evidence)
    papers = _cite("hipparcos") if release.name == "hipparcos" else _cite("gaia", release.name)
    left_out = view.measurements.rejected_reasons.count(NOT_IN_SUBSAMPLE)
    sentences = [
        f"We analysed the {release.label} astrometry{papers} of "
        f"{counted(view.measurements.n_stars, 'star')} with kalkayotl {view.version}, an "
        f"independent implementation of the Bayesian hierarchical model of {_named('method')} "
        f"that builds on Astropy{_cite('astropy')}.",
        f"They are a random subsample of {view.measurements.n_stars + left_out:,}."
        if left_out
        else "",
        *_zero_point(view),
        *_errors(view),
        *_model(view),
        *(_velocities(view) if view.has_motion else []),
        *_weak_parallax(view),
        *_isochrones(view.posterior),
        *map(_with_works, _of_estimates(view)),
        *_sampling(view.posterior),
        "We estimated the Bayesian evidence by importance sampling."
        if "importance" in methods
        else "",
        "We computed the Bayesian evidence by nested sampling with "
        f"dynesty{_cite('dynesty', 'dynesty_code')}."
        if "nested" in methods
        else "",
    ]
    return " ".join(filter(None, sentences))


def _of_estimates(view: GroupView) -> list[str]:
    found = view.estimates().values()
    return [each.method for each in found if each.method and (each.measured or each.bound)]


def _listed(phrases: Sequence[str], sentence: str = "{}") -> str:
    """The sentence with the phrases as a list in words; empty if there are none."""
    *others, last = phrases or [""]
    return sentence.format(f"{', '.join(others)} and {last}" if others else last) if last else ""


def _zero_point(view: GroupView) -> list[str]:
    stars, model = view.measurements, view.posterior.model
    values, said = 1000 * stars.zero_point, str(stars.provenance.get("zero_point"))
    share = stars.provenance.get("raw_probability", 1.0)
    # The zero point's paper is the first of the references, if it has one.
    paper = next(iter(stars.provenance.get("references", ())), "")
    is_published = bool(paper) and ("global value" in said or paper.split("_")[0] in said)
    source = f" following {_named(paper)}" if is_published else ""
    value = f"{np.median(values) / (share or 1):.0f} µas"
    applied = f"We corrected the parallaxes for a global zero point of {value}{source}."
    if np.ptp(values) > 0:
        applied = (
            f"We corrected each parallax for its zero point{source}; the median zero point is "
            f"{value}."
        )
    causes = {
        "the zero point": model.zero_point_doubt,
        "an earlier correction": stars.reading_error,
    }
    shared = [
        f"{1000 * v:.0f} µas for {why}" for why, v in (causes | model.systematics).items() if v
    ]
    return [
        applied if values.any() else "We applied no zero-point correction to the parallaxes.",
        "Where the catalogue lacks the inputs of that correction, we estimated it from the other "
        "columns and propagated its uncertainty."
        if values.any() and "estimated" in said
        else "",
        "The list does not say whether it was corrected already, which we found to be "
        f"{1 - share:.0%} likely, so we applied {share:.0%} of that correction."
        if 0 < share < 1
        else "",
        _listed(shared, "We included an error of {}, common to all stars."),
    ]


def _errors(view: GroupView) -> list[str]:
    stars, factors = view.measurements, view.measurements.error_scale
    sentences = ["We treated the errors of different stars as independent."]
    if stars.covariance is not None:
        work = _named(stars.covariance.name)
        source = (
            f"the angular covariance function of {work}"
            if work
            else "an angular covariance function of our own"
        )
        sentences = [f"We modelled the spatial correlations of the parallax errors with {source}."]
    if (factors != 1).any():
        recipes = _named(
            *(n for n in stars.provenance.get("references", ()) if n in _ERROR_RECIPES)
        )
        factor = f"a {'median ' if np.ptp(factors) > 0 else ''}factor of {np.median(factors):.3g}"
        source = f", following {recipes}" if recipes else ""
        sentences.append(f"We multiplied the formal errors by {factor}{source}.")
    if found := view.parameters.get("error_scale"):
        sentences.append(f"We left a common factor on the errors free, and found {found}.")
    return sentences


def _model(view: GroupView) -> list[str]:
    posterior, model, limits = view.posterior, view.posterior.model, view.measurements.limits
    space = "position, parallax and proper motion" if view.has_motion else "position and parallax"
    found = f"We identified the cluster as an overdensity in {space}."
    if len(view.posteriors) > 1:
        how = ", a number chosen by penalised likelihood" if model.groups == "auto" else ""
        found = (
            f"We identified {len(view.posteriors)} groups in {space}{how}, and fitted them "
            "together, so that they share the correlated errors."
        )
    family = _with_works(posterior.family._wording) or f"our '{model.prior}' profile"
    what = "positions" if model.three_dimensional else f"{model.space}s"
    allowances = [part.allows_for for part in posterior.parts if part.allows_for]
    allowances += [f"the selection of stars with {describe_limits(limits)}"] if limits else []
    allowances += (
        [f"the selection of stars by {window}"] if (window := inferred_window(view)) else []
    )
    if faint_limit := view.measurements.provenance.get("faint_limit"):
        allowances.append(f"the limit of G = {faint_limit:g} mag")
    is_searched = posterior.outsiders is not None
    return [
        found if is_searched else "",
        f"We assumed that the stars' true {what} follow {family}.",
        f"We adopted this model because {model.choice}."
        if model.choice and not is_searched and not view.has_motion
        else "",
        _listed(allowances, "The likelihood allows for {}."),
        f"The membership probabilities add up to {round(posterior.membership.sum()):,} members."
        if model.field and not view.is_overview
        else "",
        _listed(posterior.run.added or (), "We added these terms to the model: {}."),
    ]


def _weak_parallax(view: GroupView) -> list[str]:
    posterior = view.posterior
    if posterior.distance_is_unmeasured:
        return [
            f"The cluster's mean parallax, {posterior.parallax[0]:.3f} mas, is significantly "
            "negative, which shows a systematic error of unknown size, so we derive no distance."
        ]
    if not posterior.findings.location_prior_matters:
        return []
    return [
        "For the cluster's location we adopted the hyper-prior "
        f"{posterior.model.hyperpriors['location']}.",
        f"The cluster's parallax, {view['parallax']}, only places it at {view['distance']}."
        if not view["distance"].measured
        else "",
    ]


def _velocities(view: GroupView) -> list[str]:
    posterior, motion, observed = view.posterior, view.kinematics, view.measurements.motions
    assert observed is not None
    data, references = "proper motions", observed.references
    if len(view.posteriors) > 1:
        data += " and radial velocities" if np.isfinite(observed.radial_velocity).any() else ""
    elif motion.n_radial >= 0.5:
        count = motion.count_radial
        data += f" and {count:,} radial velocit{'ies' if count != 1 else 'y'}"
    parts = ["a mean velocity", *(["a linear velocity gradient"] if motion.has_gradient else [])]
    parts += ["a rate of expansion on the sky"] * motion.may_expand
    parts.append(f"an {'anisotropic' if motion.is_anisotropic else 'isotropic'} dispersion")
    outliers = [text for n, text in _MOTION_OUTLIERS.items() if n in posterior.units]
    given = posterior.model.hyperpriors.get("center_radial_velocity")
    given = given or f"{motion.center_motion[0, 2]:g} km/s"
    corrections = [
        words + papers
        for works, words in _MOTION_CORRECTIONS.items()
        if (papers := _cite(*(name for name in works if name in references)))
    ]
    source = _named(*(n for n in references if not any(n in each for each in _MOTION_CORRECTIONS)))
    return [
        f"We fitted the members' {data} jointly with the parallaxes, using {_listed(parts)}.",
        _listed(outliers, "We included {}."),
        f"We allowed for a possible selection of stars with {motion.facts.inferred_cut}."
        if motion.facts.inferred_cut
        else "",
        f"For the cluster's radial velocity we adopted {given}."
        if motion.term.has_given_radial
        else "",
        "We fixed the gradient along the unresolved line of sight at zero."
        if motion.lacks_depth
        else "",
        _listed(corrections, "We {}."),
        f"The angular covariance of the proper motions is that of {source}." if source else "",
    ]


def _of_models(models: str) -> list[str]:
    """The works that the models' makers ask to be cited."""
    return [models, *["chen2014", "tang2014", "chen2015"] * (models == "PARSEC")]


def _isochrones(posterior: Posterior) -> list[str]:
    if not (said := posterior.findings.isochrones) or posterior.diagram is None:
        return []
    whose = " in this group" * (len(posterior.stars.model.groups) > 1)
    # A fit that was saved in format 3 had no offsets.
    further = ", a spread in age, blue stragglers, a smooth error of the models' colours"
    fitted = (
        f"We fitted {said.models} isochrones{_cite(*_of_models(said.models))} to the "
        f"colour–magnitude diagram of the {said.n_stars:,} members with good colours{whose}, "
        f"using the extinction law of {_named('fitzpatrick2019')}, and allowed for unresolved "
        f"binaries, differential reddening{further * bool(said.colour_offsets)} and stars off the "
        "isochrone."
    )
    if not said.describes_diagram:
        return [fitted, "No isochrone described the diagram, so we took nothing from it."]
    defaults = [
        text
        for name, text in default_priors(said.preferred["log_age"][0]).items()
        if name in posterior.parameters and name not in said.hyperpriors and said.colour_offsets
    ]
    return [
        fitted,
        "The grid's colours were calibrated on open clusters, and its ages on independent ones, "
        f"which lowers those from 60 Myr to 6 Gyr by up to {said.age_offset:g} dex."
        if said.age_offset
        else "",
        "The distance combines the constraints of the diagram and the parallaxes."
        if said.bears_on_distance
        else "",
        f"Our uncertainties include systematic errors of the models of {model_errors(said)}.",
        _listed([f"{name} = {each}" for name, each in said.hyperpriors.items()], "We assumed {}."),
        _listed(defaults, "Our priors were {}."),
    ]


def _sampling(posterior: Posterior) -> list[str]:
    (chains, draws), count = posterior.sample_stats["diverging"].shape, posterior.divergences
    library = f" of nutpie{_cite('nutpie')}" if posterior.run.sampler == "nutpie" else ""
    sentences = [
        f"We wrote the model in PyMC{_cite('pymc')} and sampled its posterior with the No-U-Turn "
        f"sampler{library}, in {counted(chains, 'chain')} of {draws:,} draws."
    ]
    if posterior.diagnostics:
        rhat, ess = posterior.worst_diagnostics
        sentences.append(
            f"As computed with ArviZ{_cite('arviz')}, all parameters have an R-hat of at most "
            f"{rhat:.3f} and an effective sample size of at least {ess:.0f}, and there "
            f"{'was' if count == 1 else 'were'} {count or 'no'} "
            f"{'divergence' if count == 1 else 'divergences'}."
        )
    return [*sentences, "" if posterior.converged else "THE CHAINS DID NOT CONVERGE."]


def _evidence_methods(evidence: Any) -> set[str]:
    if evidence is None:
        return set()
    if isinstance(evidence, Evidence):
        return {evidence.method}
    if isinstance(evidence, Table) and "method" in evidence.colnames:
        return {str(method) for method in evidence["method"]}
    raise InputError(
        "`evidence` must be what ClusterDistance.evidence or ClusterDistance.compare returns."
    )


def _works_used(view: GroupView, evidence: Any) -> list[str]:
    stars, posterior = view.measurements, view.posterior
    sentences = " ".join([posterior.family._wording, *_of_estimates(view)])
    said = posterior.findings.isochrones
    used = {
        *("method", "pymc", "arviz", "astropy", posterior.run.sampler, stars.release),
        "hipparcos2007" if stars.release == "hipparcos" else "gaia",
        *(name for name, _ in _CITATION.findall(sentences)),
        *stars.provenance.get("references", ()),
        *([stars.covariance.name] if stars.covariance else []),
        *(stars.motions.references if stars.motions and view.has_motion else []),
        *([*_of_models(said.models), "fitzpatrick2019"] if said else []),
        *(["dynesty", "dynesty_code"] if "nested" in _evidence_methods(evidence) else []),
    }
    return [name for name in WORKS if name in used]


def _cite(*names: str) -> str:
    """Authors and years in brackets, after a space; nothing for works that have no reference."""
    known = [_parts(name) for name in dict.fromkeys(names) if name in WORKS]
    listed = "; ".join(f"{work['authors']} {work['year']}" for work in known)
    return f" ({listed})" if listed else ""


def _named(*names: str) -> str:
    """The works as a sentence names them, with only their years in brackets."""
    known = [_parts(name) for name in dict.fromkeys(names) if name in WORKS]
    return " and ".join(f"{work['authors']} ({work['year']})" for work in known)


def _with_works(text: str) -> str:
    return _CITATION.sub(lambda found: (_cite if found[2] else _named)(found[1]).strip(), text)


def citations_table(view: GroupView, evidence: Any) -> ResultTable:
    return ResultTable(
        rows=[WORKS[name] for name in _works_used(view, evidence)],
        names=("used_for", "reference", "bibcode"),
        descriptions=("What the work is cited for", "The reference", "Its bibcode in ADS"),
    )


def bibtex(view: GroupView, evidence: Any) -> str:
    return "\n".join(map(_entry, _works_used(view, evidence)))


def _parts(name: str) -> re.Match[str]:
    parts = _REFERENCE.fullmatch(WORKS[name][1])
    assert parts is not None
    return parts


def _entry(name: str) -> str:
    parts, bibcode = _parts(name), WORKS[name][2]
    named, others, _ = parts["authors"].partition(" et al.")
    authors = [
        f"{{{author}}}, {_INITIALS[author]}" if author in _INITIALS else f"{{{author}}}"
        for author in re.split(", | & ", named)
    ] + (["others"] if others else [])
    article = _ARTICLE.fullmatch(parts["where"])
    fields = {"author": " and ".join(authors), "year": parts["year"]}
    fields |= article.groupdict() if article else {"howpublished": parts["where"]}
    fields |= _DETAILS.get(name, {})
    lines = [f"  {key} = {{{_latex(value)}}}" for key, value in fields.items() if value]
    if bibcode:
        lines.append(f"  adsurl = {{https://ui.adsabs.harvard.edu/abs/{quote(bibcode)}}}")
    kind = "article" if article else "misc"
    return ",\n".join([f"@{kind}{{{bibcode or name}", *lines]) + "\n}\n"


def _latex(text: str) -> str:
    accents_apart = unicodedata.normalize("NFD", text).replace("&", r"\&")
    return re.sub("(.)\N{COMBINING ACUTE ACCENT}", r"{\\'\1}", accents_apart)
