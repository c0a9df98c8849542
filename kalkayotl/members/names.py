"""What a column's name, UCD or description says that it holds."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

#: How sure a match is; lower is surer.
ARCHIVE_NAME, KNOWN_NAME, QUALIFIED_NAME, UCD_ONLY = range(4)

_PARALLAX = r"(?:parallax(?:es)?|paral|plx|par|varpi|pi|π|ω)"
_ERROR = r"(?:e|err|errs|errors?|sig|sigma|σ|unc|uncertainty|std|sd)"
_INVERSE_VARIANCE = r"i(?:nv(?:erse)?)?var(?:iance)?"
_PMRA = (
    r"(?:(?:pm|propermotion)(?:ra|alpha)|(?:mu|μ)(?:ra|alpha|α|a)|rapm)"
    r"(?:cos(?:dec?|delta|δ|d)|star|ast)?"
)
_PMDEC = r"(?:(?:pm|propermotion)(?:dec?|delta)|(?:mu|μ)(?:dec?|delta|δ|d)|dec?pm)"
_VELOCITY = r"(?:radialvelocity|rv|rvel|radvel|vrad|hrv|rvhelio|vhel(?:io)?|vlos|vr)"
_CORRELATION = r"(?:corr?|correlation|rho)"
_PROBABILITY = r"prob(?:s|a|ability|abilities)?"
_METHOD = (
    r"(?:(?:py)?upmask|gmm|h?dbscan|asteca|ucc|final|cl|clus|clust|cluster|oc|kin|kinematic|pm|rv"
    r"|astrometric|mean|ml|rf)"
)
# Names of probabilities of something other than membership.
_ANOTHER_KIND = (
    r"(?:non|not|bg|bkg|sb\d?|eb|wd|fa|ks|ln|log|gal|star|single)(?:memb?(?:er|ership)?)?prob"
    r"|.*(?:class|field|fld|ground|bin|multipl|companion|var|qso|quasar|galaxy|agn|contam|outlier"
    r"|noise|false|chi|match|yso|disk|flare|planet|dwarf|giant|escape|runaway|spurious|nonmem)"
)
_GREEK = {"ra": "alpha|α", "dec": "delta|δ"}


def error_of(quantity: str) -> str:
    return f"{_ERROR}{quantity}|{quantity}{_ERROR}"


def _variance_of(quantity: str, plain: str = "var(?:iance)?") -> str:
    word = f"(?:{_INVERSE_VARIANCE}|{plain})"
    return f"{word}{quantity}|{quantity}{word}"


def _correlation_of(first: str, second: str) -> str:
    pair = f"(?:{first}{second}|{second}{first})"
    return f"{pair}{_CORRELATION}|{_CORRELATION}{pair}"


# Archive names, each with its other spellings in order of preference, without punctuation.
_SPELLINGS = {
    "parallax": [f"{_PARALLAX}(?:value)?"],
    "parallax_error": [error_of(_PARALLAX), "d(?:plx|parallax)", _variance_of(_PARALLAX)],
    "parallax_over_error": ["rplx|(?:plx|parallax)overerr(?:or)?"],
    "ra": ["raicrs", "ra|rightascension", "ra(?:j?20(?:00|155|16))|raj", _GREEK["ra"]],
    "dec": ["dec?icrs", "dec?|decl|declination", "dec?(?:j?20(?:00|155|16))|dec?j", _GREEK["dec"]],
    "l": ["l|glon|gall|lii|galacticlongitude"],
    "b": ["b|glat|galb|bii|galacticlatitude"],
    "source_id": [
        "sourceid|gaia(?:source)?(?:id)?|source|designation|(?:main)?id|name|star(?:id)?"
    ],
    "membership": [
        r"p?memb?(?:er(?:ship)?)?(?:p|pr|probs?|proba|probability|certainty)|pmemb?(?:er|ership)?"
        rf"|pmb|{_PROBABILITY}(?:memb?(?:er|ership)?)?|membership",
        rf"{_METHOD}(?:memb?(?:er|ership)?)?{_PROBABILITY}|{_PROBABILITY}{_METHOD}|memb"
        r"|p(?:cl|clus|cluster|gmm|kin|mu|(?:py)?upmask)",
        rf"(?!{_ANOTHER_KIND}).+prob(?:a|ability)?",
    ],
    "phot_g_mean_mag": ["photgmeanmag|gmag|magg|g"],
    "nu_eff_used_in_astrometry": ["nueffusedinastrometry", "nueff"],
    "pseudocolour": ["pseudocolou?r|pscol"],
    "ecl_lat": ["ecllat|elat"],
    "astrometric_params_solved": ["astrometricparamssolved|solved"],
    "ruwe": ["ruwe"],
    "designation": ["designation"],
    "ref_epoch": ["refepoch|epoch"],
    "solution_id": ["solutionid|solid"],
    "tentative_parallax_bias": ["tentativeparallaxbias"],
    "unreliable_astrometry": ["unreliableastrometry"],
    "unreliable_g_photometry": ["unreliablegphotometry"],
    "astrometry_origin": ["astrometryorigin"],
    "bp_rp": ["g?bp(?:mag)?g?rp(?:mag|colou?r)?"],
    "bp_g": ["g?bp(?:mag)?g(?:mag)?"],
    "g_rp": ["g(?:mag)?g?rp(?:mag)?"],
    "phot_bp_mean_mag": ["photbpmeanmag|bp(?:mag)?|magbp", "gbp(?:mag)?"],
    "phot_rp_mean_mag": ["photrpmeanmag|rp(?:mag)?|magrp", "grp(?:mag)?"],
    "phot_bp_rp_excess_factor": ["(?:phot)?bprpexcess(?:factor)?", "ebprp"],
    "pmra": [_PMRA],
    "pmdec": [_PMDEC],
    "pmra_error": [error_of(_PMRA), _variance_of(_PMRA)],
    "pmdec_error": [error_of(_PMDEC), _variance_of(_PMDEC)],
    "parallax_pmra_corr": [_correlation_of(_PARALLAX, _PMRA)],
    "parallax_pmdec_corr": [_correlation_of(_PARALLAX, _PMDEC)],
    "pmra_pmdec_corr": [f"{_correlation_of(_PMRA, _PMDEC)}|pmcorr?|corrpm"],
    "radial_velocity": ["radialvelocity", "rv(?:value)?|rvzradvel", _VELOCITY],
    "radial_velocity_error": [
        f"{error_of(_VELOCITY)}|rvzerr(?:or)?",
        # A column named rv_var flags variable velocities.
        _variance_of(_VELOCITY, "variance"),
    ],
    "grvs_mag": ["grvs(?:mag)?"],
    "rv_template_teff": ["rvtemplateteff|tefftemp"],
}
ROLES = tuple(_SPELLINGS)
_PATTERNS = {role: [re.compile(each) for each in spelt] for role, spelt in _SPELLINGS.items()}

_UCDS = {
    "parallax": r"pos\.parallax(\.trig)?(;meta\.main)?",
    "parallax_error": r"stat\.error;pos\.parallax(\.trig)?(;meta\.main)?",
    "ra": r"pos\.eq\.ra(;meta\.main)?",
    "dec": r"pos\.eq\.dec(;meta\.main)?",
    "l": r"pos\.galactic\.lon(;meta\.main)?",
    "b": r"pos\.galactic\.lat(;meta\.main)?",
    "source_id": r"meta\.id(;meta\.main)?",
    "pmra": r"pos\.pm;pos\.eq\.ra(;meta\.main)?",
    "pmdec": r"pos\.pm;pos\.eq\.dec(;meta\.main)?",
    "pmra_error": r"stat\.error;pos\.pm;pos\.eq\.ra",
    "pmdec_error": r"stat\.error;pos\.pm;pos\.eq\.dec",
    "radial_velocity": r"spect\.dopplerveloc(\.opt)?(;em\.[\w.]+)?(;meta\.main)?",
    "radial_velocity_error": r"stat\.error;spect\.dopplerveloc(\.opt)?(;em\.[\w.]+)?",
}
_MAY_BE_CORRECTED = ("parallax", "parallax_error", "pmra", "pmdec", "radial_velocity")
_MAY_BE_VARIANCES = ("parallax_error", "pmra_error", "pmdec_error", "radial_velocity_error")
# VizieR's names that differ from the archive's only in case or punctuation.
_VIZIER_STYLE = re.compile(r"pmRA|pmDec|RUWE|(?i:bp-rp)")

_UNIT_WORDS = (
    "(?:mas|[uμ]as|muas|(?:milli|micro)?arcsec(?:onds?)?)(?:[ _/]?(?:per_?)?(?:yr|year)(?:-1)?)?"
    "|km[ _/]?(?:p|per_?)?s(?:-1)?|deg(?:rees?)?|rad|hms|dms|hours?|hr"
)
_UNIT_IN_NAME = re.compile(
    rf"\s*[(\[{{](?P<bracketed>[^()\[\]{{}}]*)[)\]}}]$|[\s_/,.-]+(?P<word>{_UNIT_WORDS})$"
    r"|(?:(?<=^ra)|(?<=^de)|(?<=^dec))(?P<joined>deg|rad|hms|dms)$"
)
_NO_UNIT = re.compile(
    r"j?20\d\d(\.\d)?|icrs|gaia|(gaia ?)?e?dr\d|(zp.?)?corr(ected)?"
    r"|(cos ?)?\\?(dec?|delta|δ)|\\?(ra|alpha|α) ?\*?|bp/rp"
)
# What cross-matches and authors add to a name without changing its meaning.
_RELEASE_TAG = re.compile(r"(?:gaia|(?<!ma)g(?=e?dr))?(?P<release>edr[34]|(?<!^e)dr[1-4])")
_CORRECTED_TAG = re.compile(r"(?:zpt?)?(?<!un)cor(?:rected|r)?(?:zpt?)?")
_COPY_TAG = re.compile(r"[_.\s](\d{1,2}|[xy])$|(?<=[a-z])(\d)$")
#: Journals' machine-readable tables give each sexagesimal field a column of its own.
SPLIT_POSITION = {
    field: re.compile(pattern.replace("~", "[ _.]?"), re.IGNORECASE)
    for field, pattern in {
        "hour": "ra~h(?:h|r|ours?)?",
        "minute": "ra~m(?:m|in)?",
        "second": "ra~s(?:s|ec)?",
        "sign": "dec?[-_]|dec?~si?gn",
        "degree": "dec?~d(?:d|eg)?",
        "arcmin": "dec?~(?:mm?|(?:arc)?min)",
        "arcsec": "dec?~(?:ss?|(?:arc)?sec)",
    }.items()
}

_ZERO_POINT = r"(?:zero.?point|\bzpt?\b|offset|\bbias|lindegren|\bl21\b|systematic)"
_CLAUSE_END = re.compile(r"[;,()\[\]]|(?<!\bal)\.\s|\b(?:but|and)\b")
_DONE = re.compile(
    r"(?:corrected|applied|subtracted|removed|adjusted|added|accounted|included|shifted|debiased)\b"
    r"|\b(?:after|with|minus|includ(?:es|ing))\b|\bcorr\b"
)
_NOT_DONE = re.compile(
    r"\b(?:no|not|non|none|never|nor|neither|without|w/o|before|prior|pre|raw|exclud\w+|should|must"
    r"|needs?|requires?|to be|can be|may be|un-?(?:corr|adjust|appl|subtract)\w*)\b|n't\b"
)
_CORRECTED_FOR_ANOTHER = re.compile(rf"\bcorr\w* for (?!.*{_ZERO_POINT})|lutz|\b(?:error|uncert)")
_BARE = re.compile(r"corr(?:ected|\b)|debiased|\braw\b(?! one)|\b(?:no|without|before) correction")

_DUST = r"(?:extinction|reddening|absorption|dust)"
_DEREDDENED = re.compile(
    rf"(?:de|un)-?redden|intrinsic|{_DUST}.(?:corr|free|removed|subtr)"
    rf"|corr\w*\.? (?:for|of) .*{_DUST}"
)

_COSINE = re.compile(r"\bcos(?:ine)?[ _]?(?:\([^()]*\)|of (?:the )?\w+|de\w*|δ|d\b)?")
_NEGATION = re.compile(r"\b(?:no|not|without|w/o|before|exclud\w+|omit\w+|lack\w*|un\w+ed)\b|n't\b")
_STILL_TO_DO = re.compile(r"\b(?:should|must|needs?|to be|multiply|divided)\b")
_OTHER_FRAME = (
    r"(?:lsr[kd]?|gsr|local standard of rest|galactic (?:standard of rest|rest.frame)"
    r"|(?:galacto|geo|topo)centric|(?:solar|sun's) (?:reflex|motion)|reflex"
    r"|(?:relative|with respect) to (?:the )?(?:cluster|mean|systemic|group))"
)
_FRAME = re.compile(
    rf"(?:\b(not?|without|before|from|uncorrected) (?:(?!to )\w+ ){{0,3}}?)?\bv?({_OTHER_FRAME})\b"
)


class Match(NamedTuple):
    """One reading of a column's name."""

    rank: int
    #: The position among the role's spellings.
    preference: int = 0
    #: What sets this column apart from its namesakes; columns of one set share it.
    tag: str = ""
    release: str | None = None
    corrected: bool = False
    #: Whether the name, its tags aside, is spelt as the Gaia archive spells it.
    archive_style: bool = False
    #: The name's letters, without its tags.
    stem: str = ""

    @property
    def sureness(self) -> tuple[int, int]:
        """Lower is surer."""
        return self.rank, self.preference


def same_release(first: str | None, second: str | None) -> bool:
    """Whether two releases are named and share their astrometry, as EDR3 and DR3 do."""
    return first is not None and second is not None and first[-3:] == second[-3:]


def fold(name: str) -> str:
    """A name in lower case, without stray spaces or typographic variants."""
    return unicodedata.normalize("NFKC", name).strip().lower().replace("ϖ", "π")


def split_unit(name: str) -> tuple[str, str | None]:
    """Separate a name such as ``Plx (mas)`` or ``plx_mas`` from its unit."""
    folded = fold(name)
    found = _UNIT_IN_NAME.search(folded)
    unit = found[found.lastindex or 0].strip() if found else ""
    if found is None or found.start() == 0 or _NO_UNIT.fullmatch(unit):
        return folded, None
    return folded[: found.start()], unit or None


@lru_cache(maxsize=4096)
def match_name(name: str) -> dict[str, Match]:
    """The roles that a column of this name could play."""
    bare, unit = split_unit(name)
    matches = {}

    def styled(letters: str) -> bool:
        return letters in map(letters_of, ROLES) and not _VIZIER_STYLE.search(name)

    letters = letters_of(bare)
    for role, preference in _roles_spelt(letters):
        archive = re.sub(r"[\s.-]+", "_", bare) == role
        # VizieR marks the columns that it computed with a leading underscore.
        order = int(unit is not None) if archive else 2 * preference + bare.startswith("_")
        rank = ARCHIVE_NAME if archive else KNOWN_NAME
        matches[role] = Match(rank, order, archive_style=styled(letters), stem=letters)

    copy = None if re.search(r"dr\d$", bare) else _COPY_TAG.search(bare)
    stem = letters_of(bare[: copy.start()] if copy else bare)
    # In "sourcedr3" or "e_dr3_plx" the e belongs to the rest of the name.
    has_false_e = "edr" in stem and "edr" not in bare
    release = re.search(r"(?P<release>dr\d)" if has_false_e else _RELEASE_TAG, stem)
    if release:
        stem = stem[: release.start()] + stem[release.end() :] or "gaia"
    # The "corr" of a correlation is part of its name.
    is_whole = _roles_spelt(stem.replace("gaia", ""))
    stem, corrected = (stem, 0) if is_whole else _CORRECTED_TAG.subn("", stem)
    release_name = release["release"] if release else None
    tag = (release_name or "") + ((copy[1] or copy[2]) if copy else "")
    for role, preference in _roles_spelt(stem) or _roles_spelt(stem.replace("gaia", "")):
        if role not in matches and (not corrected or role in _MAY_BE_CORRECTED):
            matches[role] = Match(
                UCD_ONLY if corrected and role == "parallax_error" else QUALIFIED_NAME,
                2 * preference,
                tag,
                release_name,
                bool(corrected),
                styled(stem.replace("gaia", "")),
                stem,
            )
    # A join may leave its table's alias in front, as in "g.parallax".
    if not matches and (aliased := re.fullmatch(r"(\w+)\.(\w+)", bare)):
        return {
            role: Match(QUALIFIED_NAME, tag=aliased[1], archive_style=True, stem=match.stem)
            for role, match in match_name(aliased[2]).items()
            if match.rank == ARCHIVE_NAME
        }
    return matches


def is_greek(name: str, role: str) -> bool:
    """Whether a coordinate is named by its symbol, which other quantities have too."""
    return re.match(_GREEK[role], letters_of(fold(name))) is not None


def is_vague_probability(name: str) -> bool:
    """Whether a name says that a column is a probability, but not that it is of membership."""
    return match_name(name)["membership"].preference >= 2 * (len(_SPELLINGS["membership"]) - 1)


def variance_power(name: str) -> float | None:
    """The power that makes errors of a column of variances, or of their inverses."""
    for role, match in match_name(name).items():
        stem = match.stem.replace("gaia", "")
        if role in _MAY_BE_VARIANCES and _PATTERNS[role][-1].fullmatch(stem):
            return -0.5 if re.search(f"^{_INVERSE_VARIANCE}|{_INVERSE_VARIANCE}$", stem) else 0.5
    return None


def match_ucd(ucd: str) -> dict[str, Match]:
    """The role that an IVOA Unified Content Descriptor names."""
    words = ucd.lower().replace(" ", "")
    return {
        role: Match(UCD_ONLY, preference=0 if "meta.main" in words else 1)
        for role, pattern in _UCDS.items()
        if words and re.fullmatch(pattern, words)
    }


def letters_of(name: str) -> str:
    """A name without its punctuation and spaces."""
    return re.sub(r"[\W_]+", "", name)


def _roles_spelt(letters: str) -> list[tuple[str, int]]:
    """The roles that some letters name, each with the position of its first such spelling."""
    found = {
        role: preference
        for role, patterns in _PATTERNS.items()
        for preference, pattern in reversed(list(enumerate(patterns)))
        if pattern.fullmatch(letters)
    }
    # The last letter of pmRAcosDE, or the first three of varpi, belong to the quantity's own name.
    return [
        (role, preference)
        for role, preference in found.items()
        if not (role.endswith("_error") and role.removesuffix("_error") in found)
    ]


def lacks_cosine(description: str) -> bool | None:
    """Whether a motion in right ascension is said to lack the factor cos δ; None if not said."""
    for clause in _CLAUSE_END.split(_COSINE.sub("cos", description.lower())):
        if re.search(r"\bcos\b", clause):
            # In "times cos and not corrected for the spin", the negation is about something else.
            clause = re.sub(r"(?<=cos).*\b(?:for|of|in)\b.*", "", clause)
            return bool(_NEGATION.search(clause)) != bool(_STILL_TO_DO.search(clause))
    return None


def other_frame(description: str) -> str | None:
    """The words by which a motion is said to be measured against something else than the Sun."""
    said = _FRAME.finditer(description.lower().replace("_", " "))
    return next((found[2] for found in said if not found[1]), None)


def says_dereddened(description: str) -> bool:
    """Whether photometry is said to be corrected for extinction."""
    clauses = re.split(r"[;,()]|\bbut\b", description.lower())
    return any(_DEREDDENED.search(each) and not _NOT_DONE.search(each) for each in clauses)


def says_corrected(description: str) -> bool | None:
    """Whether the zero point is said to be removed, or said not to be; None if neither."""
    verdicts = set()
    about_zero_point = False
    for clause in _CLAUSE_END.split(description.lower()):
        # "Zero-point correction (not applied)" carries its subject over to the next clause.
        continues = about_zero_point and re.fullmatch(r"\s*(?:\w+\s+){0,2}applied\W*", clause)
        about_zero_point = re.search(_ZERO_POINT, clause) is not None
        is_aside = re.search(r"\b(?:see|cf)\b", clause) or (
            not about_zero_point and _CORRECTED_FOR_ANOTHER.search(clause)
        )
        is_about_it = not is_aside and (about_zero_point or continues or _BARE.search(clause))
        if is_about_it and (_NOT_DONE.search(clause) or _DONE.search(clause)):
            verdicts.add(not _NOT_DONE.search(clause))
    return all(verdicts) if verdicts else None
