"""The papers behind a fit."""

import re
import unicodedata
from typing import Any
from urllib.parse import quote

from astropy.table import Table

from ..exceptions import InputError
from ..inference.evidence.result import Evidence
from ..members.measurements import Measurements
from .tables import ResultTable

# What each work is cited for, its reference, and its ADS bibcode.
_WORKS = {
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
    "Kroupa": "P.",
}  # fmt: skip
_REFERENCE = re.compile(r"(?P<authors>.+?) (?P<year>\d{4}), (?P<where>.+)")
_ARTICLE = re.compile(r"(?P<journal>[^,]+) (?P<volume>\d+)(?:, (?P<pages>\w+))?")


def evidence_methods(evidence: Any) -> set[str]:
    if evidence is None:
        return set()
    if isinstance(evidence, Evidence):
        return {evidence.method}
    if isinstance(evidence, Table) and "method" in evidence.colnames:
        return {str(method) for method in evidence["method"]}
    raise InputError(
        "`evidence` must be what ClusterDistance.evidence or ClusterDistance.compare returns."
    )


def works_used(measurements: Measurements, settings: dict[str, Any], evidence: Any) -> list[str]:
    used = {"method", "pymc", "arviz", "astropy", measurements.release, settings.get("sampler")}
    used.add("hipparcos2007" if measurements.release == "hipparcos" else "gaia")
    used.add("plummer" if settings["prior"] == "robust" else settings["prior"].removesuffix("3d"))
    used.update(["eff"] * (settings["prior"] not in ("ggd", "edsd")))
    used.update(measurements.provenance.get("references", ()))
    if measurements.covariance is not None:
        used.add(measurements.covariance.name)
    if settings.get("velocity") and measurements.motions is not None:
        used.update(measurements.motions.references)
    if isochrones := settings.get("isochrones"):
        used.update((isochrones["models"], "fitzpatrick2019", "kroupa2001"))
    if "nested" in evidence_methods(evidence):
        used.update(("dynesty", "dynesty_code"))
    return [name for name in _WORKS if name in used]


def cite(*names: str) -> str:
    """Authors and years in brackets, after a space; nothing for works that have no reference."""
    known = [_parts(name) for name in dict.fromkeys(names) if name in _WORKS]
    listed = "; ".join(f"{work['authors']} {work['year']}" for work in known)
    return f" ({listed})" if listed else ""


def named(*names: str) -> str:
    """The works as a sentence names them, with only their years in brackets."""
    known = [_parts(name) for name in dict.fromkeys(names) if name in _WORKS]
    return " and ".join(f"{work['authors']} ({work['year']})" for work in known)


def citations_table(
    measurements: Measurements, settings: dict[str, Any], evidence: Any = None
) -> ResultTable:
    return ResultTable(
        rows=[_WORKS[name] for name in works_used(measurements, settings, evidence)],
        names=("used_for", "reference", "bibcode"),
        descriptions=("What the work is cited for", "The reference", "Its bibcode in ADS"),
    )


def bibtex(measurements: Measurements, settings: dict[str, Any], evidence: Any) -> str:
    return "\n".join(map(_entry, works_used(measurements, settings, evidence)))


def _parts(name: str) -> re.Match[str]:
    parts = _REFERENCE.fullmatch(_WORKS[name][1])
    assert parts is not None
    return parts


def _entry(name: str) -> str:
    parts, bibcode = _parts(name), _WORKS[name][2]
    named, others, _ = parts["authors"].partition(" et al.")
    authors = [
        f"{{{author}}}" + f", {_INITIALS.get(author)}" * (author in _INITIALS)
        for author in re.split(", | & ", named)
    ] + ["others"] * bool(others)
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
