"""The files that let a catalogue resume."""

import json
import re

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kalkayotl.catalog.store import Store, derive_seed, file_name, fingerprint
from kalkayotl.exceptions import InputError


@given(st.text(), st.text())
@example("../../up", "/up")
@example("M 67", "m_67")
@example("α Per" * 100, "\udc80")
def test_any_name_gives_a_safe_file_name_of_its_own(first, second):
    assert re.fullmatch(r"[A-Za-z0-9]\w{0,39}-[0-9a-f]{16}\.json", file_name(first), re.ASCII)
    assert (file_name(first).lower() == file_name(second).lower()) == (first == second)


@pytest.mark.parametrize("content", [b"", b'{"format": 1, "finger', b"[1]", b"\xff\xfe\x00"])
def test_a_damaged_file_counts_as_missing(tmp_path, content):
    (tmp_path / file_name("a")).write_bytes(content)
    assert Store(tmp_path).load("a", "v1") is None


def test_a_newer_format_is_refused_rather_than_overwritten(tmp_path):
    (tmp_path / file_name("a")).write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match="Upgrade kalkayotl"):
        Store(tmp_path).load("a", "v1")


def test_a_failure_replaces_only_another_failure(tmp_path):
    store, failure, success = Store(tmp_path), {"status": "failed: why"}, {"status": "ok"}
    for version in ("v1", "v2"):
        store.save("a", version, failure)
        assert store.load("a", version) == failure
    store.save("a", "v3", success)
    store.save("a", "v4", failure)
    assert (store.load("a", "v3"), store.load("a", "v4")) == (success, None)


def test_an_output_that_is_a_file_is_refused(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match="Cannot make the folder"):
        Store(tmp_path / "taken")


def test_fingerprints_see_structure_but_not_the_order_of_keywords():
    assert fingerprint({"a": 1, "b": 2}) == fingerprint({"b": 2, "a": 1})
    assert fingerprint([1], [2, 3]) != fingerprint([1, 2], [3])
    assert len({derive_seed(seed, name) for seed in (None, 0, 1) for name in "ab"}) == 6
