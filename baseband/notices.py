"""Warnings as a code and values. A warning becomes a sentence only to be shown or stored."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

QUOTED = "quoted"


@dataclass(frozen=True)
class Notice:
    """One warning. Compare and merge warnings by ``code`` and ``values``, never by their text.

    Attributes:
        code: The kind of warning, such as ``"adc-clipped"``.
        template: Its sentence, with ``{name}`` for each of the ``values``.
        values: Numbers and text that JSON can hold.

    >>> str(notice("adc-clipped", "user {user}'s ADC clipped {share:.0%}", user=2, share=0.25))
    "user 2's ADC clipped 25%"
    """

    code: str
    template: str = field(compare=False)
    values: dict[str, Any] = field(hash=False)

    def __str__(self) -> str:
        return self.template.format(**self.values)

    def prefixed(self, template: str, /, **values: Any) -> "Notice":
        """The same warning, with a few words before it that say where it applies."""
        return notice(self.code, template + self.template, **self.values | values)


def notice(code: str, template: str, /, **values: Any) -> Notice:
    """A warning with its values as keywords."""
    return Notice(code, template, {name: _plain(value) for name, value in values.items()})


def _plain(value: Any) -> Any:
    """A value as a checkpoint can store it. numpy's numbers have ``tolist``."""
    plain = value.tolist() if hasattr(value, "tolist") else value
    return plain if isinstance(plain, int | float | list | None) else str(plain)


def quoted(sentence: str) -> Notice:
    """A warning that comes as finished text, from a backend or from an old checkpoint."""
    return notice(QUOTED, "{sentence}", sentence=sentence)


def distinct(notices: Iterable[Notice]) -> list[Notice]:
    """The warnings in order, without repeats."""
    return list(dict.fromkeys(notices))


def sentences(notices: Iterable[Notice]) -> list[str]:
    """The warnings as a result stores them."""
    return [str(each) for each in notices]
