"""Messages that carry the options they name as data, so that each interface can word them."""

from collections.abc import Callable, Iterable
from string import Formatter
from typing import Any, NamedTuple, Self


class Option(NamedTuple):
    """An argument that the user could give, with its value unless that is `...`."""

    name: str
    value: Any = ...
    #: How Python writes it, where that is not ``name=value``.
    python: str | None = None

    def __str__(self) -> str:
        if self.python is not None:
            return self.python
        if self.value is ...:
            return f"`{self.name}`"
        shown = f'"{self.value}"' if isinstance(self.value, str) else repr(self.value)
        return f"{self.name}={shown}"


class Phrase(NamedTuple):
    """Words that differ between Python and the command, and that name no single option."""

    python: str
    command: str = ""

    def __str__(self) -> str:
        return self.python


Piece = str | Option | Phrase


class Message(str):
    """Text in Python's words, which keeps its `pieces` for the command to put in its own.

    The template is as for `str.format`. A named field is an `Option`, whose value is the keyword
    of that name if there is one. An empty field takes the next argument, which is never parsed:
    users' text, a number, an `Option`, a `Phrase` or another message.

    >>> Message("{draws} is {!r}. Give {tune}.", "many", tune=500)
    "`draws` is 'many'. Give tune=500."
    """

    pieces: tuple[Piece, ...]

    def __new__(cls, template: str = "", /, *arguments: Any, **options: Any) -> Self:
        formatter, remaining = Formatter(), iter(arguments)
        pieces: list[Piece] = []
        for literal, name, spec, conversion in formatter.parse(template):
            pieces.append(literal)
            if name:
                pieces.append(Option(name, options.get(name, ...)))
            elif name is not None:
                value = formatter.convert_field(next(remaining), conversion)
                is_piece = isinstance(value, Piece) and not spec
                pieces.append(value if is_piece else format(value, spec or ""))
        return cls.of(pieces)

    @classmethod
    def of(cls, pieces: Iterable[Piece], separator: str = "") -> Self:
        """The pieces joined, where `str.join` would lose their options."""
        flat = [
            each
            for piece in pieces
            for each in (separator, *(piece.pieces if isinstance(piece, Message) else [piece]))
        ][1:]
        message = str.__new__(cls, "".join(map(str, flat)))
        message.pieces = tuple(filter(None, flat))
        return message

    def __add__(self, other: str) -> "Message":
        return Message.of([self, other])

    def __radd__(self, other: str) -> "Message":
        return Message.of([other, self])

    def __reduce__(self) -> tuple[Any, ...]:
        return Message.of, (self.pieces,)


def message_of(source: Any) -> Message:
    """The text of an error or a warning, or any text, with its options if it has any."""
    if isinstance(source, BaseException) and len(source.args) == 1:
        source = source.args[0] if isinstance(source.args[0], Message) else source
    return Message.of([source if isinstance(source, str) else str(source)])


def reworded(source: Any, word: Callable[[Option | Phrase], str]) -> str:
    """A message with each option and phrase in another interface's words."""
    pieces = message_of(source).pieces
    return "".join(piece if isinstance(piece, str) else word(piece) for piece in pieces)
