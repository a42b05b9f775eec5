"""A board's IIO devices, channels and attributes, and the XML that describes them to libiio."""

import errno
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from xml.etree import ElementTree

from hw.radios.boards import Range

Hook = Callable[[], None] | None

# Each XML element and its properties. libxml2 complains unless a DTD declares them.
_ELEMENTS = {
    "context": ("name", "description"),
    "context-attribute": ("name", "value"),
    "device": ("id", "name"),
    "channel": ("id", "type", "name"),
    "scan-element": ("index", "format"),
    "attribute": ("name",),
    "debug-attribute": ("name",),
    "buffer-attribute": ("name",),
}
_TAGS = {"DEBUG": "debug-attribute", "BUFFER": "buffer-attribute"}


def refusal(number: int = errno.EINVAL) -> OSError:
    """What a driver answers to a request that it will not serve."""
    return OSError(number, os.strerror(number))


@dataclass
class IioAttr:
    """One attribute.

    Attributes:
        parse: From written text to the new value. It may refuse. ``None`` means read-only.
        show: From the value to the text that is read. It may refuse too.
        written: Called after each write that is accepted.
        choices: The words that it takes, which a second attribute lists.
    """

    value: Any
    parse: Callable[[str], Any] | None = None
    show: Callable[[Any], str] = str
    written: Hook = None
    choices: str = ""

    def write(self, text: str) -> None:
        """Take a value, or raise the driver's errno."""
        if self.parse is None:
            raise refusal(errno.EACCES)
        try:
            self.value = self.parse(text.strip())
        except ValueError:
            raise refusal() from None
        if self.written:
            self.written()


def within(limits: Range, text: str) -> float:
    """The number in ``text``, rounded to a step of ``limits``. It is refused outside them."""
    value = float(text.removesuffix("dB"))
    if not limits.holds(value):
        raise refusal()
    return limits.nearest(value)


def whole(value: float) -> str:
    return str(round(value))


def number(value: float, limits: Range, written: Hook = None) -> IioAttr:
    """An attribute that takes any number within ``limits``."""
    show = whole if limits.step >= 1 else "{:.6f}".format
    return IioAttr(value, partial(within, limits), show, written)


def switch(value: int, written: Hook = None) -> IioAttr:
    """An attribute that is 0 or 1."""
    return number(value, Range(0, 1), written)


def choice(choices: str, written: Hook = None) -> IioAttr:
    """An attribute that takes one of these words, and starts as the first."""
    words = choices.split()
    return IioAttr(words[0], lambda text: words[words.index(text)], str, written, choices)


def trigger(action: Callable[[], None]) -> IioAttr:
    """An attribute that acts when 1 is written to it, and always reads 0."""
    attr = switch(0, lambda: action() if attr.value else None)
    attr.show = lambda _: "0"
    return attr


def derived(text: Callable[[], str]) -> IioAttr:
    """A read-only attribute that follows from others."""
    return IioAttr(None, show=lambda _: text())


class IioDevice:
    """One device. A place is in the words of the protocol: ``INPUT voltage0``, ``DEBUG`` or "".

    Attributes:
        labels: The name of each channel that has one beside its id.
        streams: The sample format of each channel that a buffer can carry.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.attrs: dict[str, dict[str, IioAttr]] = {}
        self.labels: dict[str, str] = {}
        self.streams: dict[str, str] = {}

    def add(self, place: str, /, **attrs: IioAttr) -> None:
        """Put attributes at a place."""
        offers = {f"{name}_available": IioAttr(a.choices) for name, a in attrs.items() if a.choices}
        self.attrs.setdefault(place, {}).update(attrs | offers)

    def check_access(self, place: str, name: str, *, writing: bool) -> None:
        """Raise the errno if the driver's state does not allow a client to use an attribute."""

    def value(self, place: str, name: str) -> Any:
        return self.attrs[place][name].value


def context_xml(facts: dict[str, str], devices: list[IioDevice]) -> bytes:
    """The answer to ``PRINT``."""
    add = ElementTree.SubElement
    root = ElementTree.Element("context", name="network", description=facts["hw_model"])
    for name, value in facts.items():
        add(root, "context-attribute", name=name, value=value)
    for position, device in enumerate(devices):
        node = add(root, "device", id=f"iio:device{position}", name=device.name)
        for place, attrs in device.attrs.items():
            kind, _, channel = place.partition(" ")
            parent = add(node, "channel", id=channel, type=kind.lower()) if channel else node
            if place in device.labels:
                parent.set("name", device.labels[place])
            if place in device.streams:
                index = str(list(device.streams).index(place))
                add(parent, "scan-element", index=index, format=device.streams[place])
            for name in attrs:
                add(parent, _TAGS.get(kind, "attribute"), name=name)
    dtd = ""
    for element, properties in _ELEMENTS.items():
        dtd += f"<!ELEMENT {element} ANY>"
        dtd += "".join(f"<!ATTLIST {element} {name} CDATA #IMPLIED>" for name in properties)
    prologue = f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{dtd}]>'
    return (prologue + ElementTree.tostring(root, encoding="unicode")).encode()
