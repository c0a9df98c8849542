"""Clusters' names as people type them: ``M67``, ``ngc_2682`` and ``NGC 2682`` are one cluster."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

#: Names in common use, and the designations that both SIMBAD and Hunt & Reffert have for them.
COMMON_NAMES = {
    "Alpha Per": "Melotte 20",
    "Alpha Persei": "Melotte 20",
    "Beehive": "NGC 2632",
    "Coma Ber": "Melotte 111",
    "Coma Berenices": "Melotte 111",
    "Hyades": "Melotte 25",
    "M 44": "NGC 2632",
    "M 45": "Melotte 22",
    "M 67": "NGC 2682",
    "Pleiades": "Melotte 22",
    "Praesepe": "NGC 2632",
}
_ABBREVIATIONS = {"messier": "M", "mel": "Melotte", "cr": "Collinder", "α": "Alpha"}
# SIMBAD begins a proper name with NAME, and many clusters' designations with Cl.
_PREFIX = re.compile(r"^(NAME|Cl) ")


def name_key(name: str) -> str:
    """What two spellings of one name have in common."""
    bare = _PREFIX.sub("", name).casefold()
    # A space between two numbers parts them.
    return re.sub(r"(?<!\d)[\s_]+|[\s_]+(?!\d)", "", bare).replace("_", " ")


_MEANINGS = {name_key(each): meaning for each, meaning in COMMON_NAMES.items()}


def _tidy(name: str) -> str:
    """A name with single spaces, and one between a catalogue and its number."""
    spaced = re.sub(r"^([A-Za-z]+)(\d)", r"\1 \2", " ".join(name.replace("_", " ").split()))
    first, space, others = spaced.partition(" ")
    return _ABBREVIATIONS.get(first.lower(), first) + space + others


def designation(name: str) -> str:
    """The tidied name, or the designation that it commonly stands for."""
    tidied = _tidy(name)
    return _MEANINGS.get(re.sub(r"^the|cluster$", "", name_key(tidied)), tidied)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence with the known names that are most like this one, if any are."""
    shown = {name_key(each): " ".join(_PREFIX.sub("", each).split()) for each in known}
    nearest = difflib.get_close_matches(name_key(_tidy(name)), shown, n=5, cutoff=0.7)
    return f" Did you mean {', '.join(shown[each] for each in nearest)}?" if nearest else ""


class NameIndex:
    """The names of a user's own clusters, among which to find one that was typed."""

    def __init__(self, names: Iterable[str]) -> None:
        self._alike: dict[str, list[str]] = defaultdict(list)
        for name in names:
            self._alike[self._key(name)].append(name)

    def find(self, typed: str) -> list[str]:
        """The name that is spelled just so, or else all that are spelled alike."""
        alike = self._alike.get(self._key(typed), [])
        return [typed] if typed in alike else alike

    @staticmethod
    def _key(name: str) -> str:
        plain = re.sub(r"(?<=\w)[-–]", " ", unicodedata.normalize("NFKC", name))
        # NGC 0188 is NGC 188, but without a catalogue 007 is not 7.
        if any(map(str.isalpha, plain)):
            plain = re.sub(r"(?<![\d.])0+(?=\d)", "", plain)
        return name_key(designation(plain))
