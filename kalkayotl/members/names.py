"""What a column's name or UCD says that it holds."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

#: How sure a match is; lower is surer.
ARCHIVE_NAME, KNOWN_NAME, QUALIFIED_NAME, UCD_ONLY = range(4)

_PARALLAX = r"(?:parallax(?:es)?|paral|plx|par|varpi|pi|π|ω)"
_ERROR = r"(?:e|err|errs|errors?|sig|sigma|σ|unc|uncertainty|std|sd)"
_GREEK = {"ra": "alpha|α", "dec": "delta|δ"}
# Archive names, each with its other spellings in order of preference, without punctuation.
_SPELLINGS = {
    "parallax": [f"{_PARALLAX}(?:value)?"],
    "parallax_error": [f"{_ERROR}{_PARALLAX}|{_PARALLAX}{_ERROR}|d(?:plx|parallax)"],
    "parallax_over_error": ["rplx|(?:plx|parallax)overerr(?:or)?"],
    "ra": ["raicrs", "ra|rightascension", "ra(?:j?20(?:00|155|16))|raj", _GREEK["ra"]],
    "dec": ["dec?icrs", "dec?|decl|declination", "dec?(?:j?20(?:00|155|16))|dec?j", _GREEK["dec"]],
    "l": ["l|glon|gall|lii|galacticlongitude"],
    "b": ["b|glat|galb|bii|galacticlatitude"],
    "source_id": [
        "sourceid|gaia(?:source)?(?:id)?|source|designation|(?:main)?id|name|star(?:id)?"
    ],
    "membership": [
        r"p?memb?(?:er(?:ship)?)?(?:p|pr|prob|proba|probability)|pmemb?(?:er|ership)?|pmb"
        r"|prob(?:a|ability)?(?:memb?(?:er|ership)?)?|membership",
        r"(?!class).+prob(?:a|ability)?|memb",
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
}

_UNIT_WORDS = "mas|[uμ]as|muas|(?:milli|micro)?arcsec(?:onds?)?|deg(?:rees?)?|rad|hms|dms|hours?"
_UNIT_IN_NAME = re.compile(
    rf"\s*[(\[{{](?P<bracketed>[^()\[\]{{}}]*)[)\]}}]$|[\s_/,.-]+(?P<word>{_UNIT_WORDS})$"
    r"|(?:(?<=^ra)|(?<=^de)|(?<=^dec))(?P<joined>deg|rad|hms|dms)$"
)
# What cross-matches and authors add to a name without changing its meaning.
_RELEASE_TAG = re.compile(r"(?:gaia|g(?=e?dr))?(?P<release>edr[34]|(?<!^e)dr[1-4])")
_CORRECTED_TAG = re.compile(r"(?:zpt?)?(?<!un)cor(?:rected|r)?(?:zpt?)?")
_COPY_TAG = re.compile(r"[_.\s](\d{1,2}|[xy])$|(?<=[a-z])(\d)$")


@dataclass(frozen=True)
class Match:
    """One reading of a column's name."""

    rank: int
    #: The position among the role's spellings.
    preference: int = 0
    #: What sets this column apart from its namesakes; columns of one set share it.
    tag: str = ""
    release: str | None = None
    corrected: bool = False


def fold(name: str) -> str:
    """A name in lower case, without stray spaces or typographic variants."""
    return unicodedata.normalize("NFKC", name).strip().lower().replace("ϖ", "π")


def split_unit(name: str) -> tuple[str, str | None]:
    """Separate a name such as ``Plx (mas)`` or ``plx_mas`` from its unit."""
    folded = fold(name)
    found = _UNIT_IN_NAME.search(folded)
    if found is None or found.start() == 0:
        return folded, None
    unit = (found["bracketed"] or found["word"] or found["joined"] or "").strip()
    if re.fullmatch(r"j?20\d\d(\.\d)?|icrs|gaia|(gaia ?)?e?dr\d|(zp.?)?corr(ected)?", unit):
        return folded, None
    return folded[: found.start()], unit or None


@lru_cache(maxsize=4096)
def match_name(name: str) -> dict[str, Match]:
    """The roles that a column of this name could play."""
    bare, unit = split_unit(name)
    matches = {}
    for role, preference in _roles_spelt(_letters(bare)):
        archive = re.sub(r"[\s.-]+", "_", bare) == role
        # VizieR marks the columns that it computed with a leading underscore.
        computed = bare.startswith("_")
        if archive:
            matches[role] = Match(ARCHIVE_NAME, preference=int(unit is not None))
        else:
            matches[role] = Match(KNOWN_NAME, 2 * preference + computed)

    copy = _COPY_TAG.search(bare)
    if copy and re.search(r"dr\d$", bare):
        copy = None
    stem = _letters(bare[: copy.start()] if copy else bare)
    release = _RELEASE_TAG.search(stem)
    # In "sourcedr3" or "e_dr3_plx" the e belongs to the rest of the name.
    if release and release["release"][0] == "e" and "edr" not in bare:
        release = re.compile(r"(?P<release>dr\d)").search(stem)
    if release:
        stem = stem[: release.start()] + stem[release.end() :] or "gaia"
    stem, corrected = _CORRECTED_TAG.subn("", stem)
    release_name = release["release"] if release else None
    tag = (release_name or "") + ((copy[1] or copy[2]) if copy else "")
    for role, preference in _roles_spelt(stem) or _roles_spelt(stem.replace("gaia", "")):
        if role not in matches and (not corrected or role in ("parallax", "parallax_error")):
            matches[role] = Match(
                QUALIFIED_NAME + bool(corrected) * (role == "parallax_error"),
                2 * preference,
                tag,
                release_name,
                bool(corrected),
            )
    # A join may leave its table's alias in front, as in "g.parallax".
    if not matches and (aliased := re.fullmatch(r"(\w+)\.(\w+)", bare)):
        return {
            role: Match(QUALIFIED_NAME, tag=aliased[1])
            for role, match in match_name(aliased[2]).items()
            if match.rank == ARCHIVE_NAME
        }
    return matches


def is_greek(name: str, role: str) -> bool:
    """Whether a coordinate is named by its symbol, which other quantities have too."""
    return re.match(_GREEK[role], _letters(fold(name))) is not None


def match_ucd(ucd: str) -> dict[str, Match]:
    """The role that an IVOA Unified Content Descriptor names."""
    words = ucd.lower().replace(" ", "")
    return {
        role: Match(UCD_ONLY, preference=0 if "meta.main" in words else 1)
        for role, pattern in _UCDS.items()
        if re.fullmatch(pattern, words)
    }


def _letters(name: str) -> str:
    return re.sub(r"[\W_]+", "", name)


def _roles_spelt(letters: str) -> list[tuple[str, int]]:
    found: dict[str, int] = {}
    for role, patterns in _PATTERNS.items():
        for preference, pattern in enumerate(patterns):
            if pattern.fullmatch(letters):
                found.setdefault(role, preference)
    return list(found.items())
