"""Warnings as a code and values. A warning becomes a sentence only to be shown or stored."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

QUOTED = "quoted"
_MOST_COPIES = 3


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
    """A value in a type that a checkpoint can store. numpy's numbers have ``tolist``."""
    plain = value.tolist() if hasattr(value, "tolist") else value
    return plain if isinstance(plain, int | float | list | None) else str(plain)


def quoted(sentence: str) -> Notice:
    """A warning that comes as finished text, from a backend or from an old checkpoint."""
    return notice(QUOTED, "{sentence}", sentence=sentence)


def distinct(notices: Iterable[Notice]) -> list[Notice]:
    """The warnings in order, without repeats."""
    return list(dict.fromkeys(notices))


def sentences(notices: Iterable[Notice]) -> list[str]:
    """The warnings as text. If many users have one warning, only the first user's is given whole.

    >>> sentences(notice("lost", "user {user} lost {n} frames", user=k, n=k) for k in (2, 3, 5, 7))
    ['user 2 lost 2 frames (the same warning applies to users 3, 5, 7)']
    """
    warnings = list(notices)
    places = defaultdict(list)
    for index, warning in enumerate(warnings):
        if "{user}" in warning.template:
            places[_apart_from_user(warning)].append(index)
    texts = dict(enumerate(map(str, warnings)))
    for first, *copies in places.values():
        users = dict.fromkeys(str(warnings[index].values["user"]) for index in copies)
        if len(users) >= _MOST_COPIES:
            texts[first] += f" (the same warning applies to users {', '.join(users)})"
            for index in copies:
                del texts[index]
    return list(texts.values())


def _apart_from_user(warning: Notice) -> tuple[str, ...]:
    """What the users' copies of one warning share: all of it but the user and its numbers."""
    place = warning.template.partition("{user}")[0]
    words = [value for value in warning.values.values() if isinstance(value, str)]
    return warning.template, place.format(**warning.values), *words
