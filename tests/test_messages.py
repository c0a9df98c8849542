"""Messages keep the options that they name."""

import pickle
import warnings

import pytest

from kalkayotl._messages import Message, Option, Phrase, message_of, reworded
from kalkayotl.exceptions import DataWarning, InputError


def shouted(source):
    return reworded(source, lambda each: getattr(each, "name", "").upper() or each.command)


def test_python_words_options_as_arguments():
    message = Message("{draws} is {!r} or {:.1f}. Give {release}.", "many", 0.25, release="dr2")
    assert message == "`draws` is 'many' or 0.2. Give release=\"dr2\"."
    assert shouted(message) == "DRAWS is 'many' or 0.2. Give RELEASE."


def test_users_text_is_neither_parsed_nor_reworded():
    name = "{seed} `seed` seed=1 {"
    assert (
        shouted(Message("No column {}; see {columns}.", name)) == f"No column {name}; see COLUMNS."
    )


def test_options_survive_nesting_joining_and_pickling():
    inner = Message("{} {}", Option("prior", "robust", "the robust prior"), Phrase("py", "sh"))
    joined = Message.of(["A", "B " + Message("({})", inner) + "."], "; ")
    assert joined == "A; B (the robust prior py)."
    error = pickle.loads(pickle.dumps(InputError(joined)))
    assert str(error) == joined
    assert shouted(error) == "A; B (PRIOR sh)."


def test_options_survive_a_warning():
    with pytest.warns(DataWarning) as caught:
        warnings.warn(Message("Give {seed}."), DataWarning, stacklevel=1)
    assert shouted(caught[0].message) == "Give SEED."


def test_another_error_keeps_its_own_words():
    assert message_of(OSError(2, "gone")) == "[Errno 2] gone"
    assert message_of(KeyError("a")) == "'a'"
