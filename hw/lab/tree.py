"""A board's IIO devices, channels and attributes, and the XML that describes them to libiio."""

import errno
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from xml.etree import ElementTree

from hw.radios.boards import Range

# libxml2 complains about a description that has no DTD.
_PROLOGUE = """<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [
<!ELEMENT context (context-attribute*, device*)>
<!ATTLIST context name CDATA #REQUIRED description CDATA #REQUIRED>
<!ELEMENT context-attribute EMPTY>
<!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>
<!ELEMENT device (attribute | debug-attribute | buffer-attribute | channel)*>
<!ATTLIST device id CDATA #REQUIRED name CDATA #REQUIRED>
<!ELEMENT channel (scan-element?, attribute*)>
<!ATTLIST channel id CDATA #REQUIRED type CDATA #REQUIRED name CDATA #IMPLIED>
<!ELEMENT scan-element EMPTY>
<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>
<!ELEMENT attribute EMPTY>
<!ATTLIST attribute name CDATA #REQUIRED>
<!ELEMENT debug-attribute EMPTY>
<!ATTLIST debug-attribute name CDATA #REQUIRED>
<!ELEMENT buffer-attribute EMPTY>
<!ATTLIST buffer-attribute name CDATA #REQUIRED>
]>"""
_TAGS = {"DEBUG": "debug-attribute", "BUFFER": "buffer-attribute"}


def refusal(number: int = errno.EINVAL) -> OSError:
    """What a driver answers to a request that it will not serve."""
    return OSError(number, errno.errorcode[number])


@dataclass
class IioAttr:
    """One attribute.

    Attributes:
        parse: From written text to the new value. It may refuse. ``None`` means read-only.
        show: From the value to the text that is read.
        written: Called after each write that is accepted.
    """

    value: Any
    parse: Callable[[str], Any] | None = None
    show: Callable[[Any], str] = str
    written: Callable[[], None] = lambda: None

    def write(self, text: str) -> None:
        """Take a value, or raise the driver's errno."""
        if self.parse is None:
            raise refusal(errno.EACCES)
        try:
            self.value = self.parse(text.strip())
        except ValueError:
            raise refusal() from None
        self.written()


def within(limits: Range) -> Callable[[str], float]:
    """A parser that refuses numbers outside ``limits``, and rounds the rest to a step."""

    def parse(text: str) -> float:
        value = float(text.removesuffix("dB"))
        if not limits.holds(value):
            raise refusal()
        return limits.nearest(value)

    return parse


def one_of(*choices: str) -> Callable[[str], str]:
    """A parser that takes only these words."""
    return lambda text: choices[choices.index(text)]


def whole(value: float) -> str:
    """A frequency or a switch as drivers print it."""
    return str(round(value))


def decibels(value: float) -> str:
    """A gain as drivers print it."""
    return f"{value:.6f} dB"


def span(limits: Range) -> str:
    """A range as drivers print it."""
    return f"[{limits.low:.10g} {limits.step:.10g} {limits.high:.10g}]"


def switch(value: int, written: Callable[[], None] = lambda: None) -> IioAttr:
    """An attribute that is 0 or 1."""
    return IioAttr(value, within(Range(0, 1)), whole, written)


class Place(NamedTuple):
    """Where attributes are, in the words of the iiod protocol: ``INPUT voltage0``, ``DEBUG``."""

    kind: str = ""
    channel: str = ""


@dataclass
class IioDevice:
    """One device. ``streams`` gives the sample format of each channel that a buffer can carry."""

    name: str
    attrs: dict[Place, dict[str, IioAttr]] = field(default_factory=dict)
    labels: dict[Place, str] = field(default_factory=dict)
    streams: dict[Place, str] = field(default_factory=dict)

    def add(self, place: Place, **attrs: IioAttr) -> None:
        """Put attributes at a place."""
        self.attrs.setdefault(place, {}).update(attrs)


def context_xml(facts: dict[str, str], devices: list[IioDevice]) -> bytes:
    """The answer to ``PRINT``."""
    add = ElementTree.SubElement
    root = ElementTree.Element("context", name="network", description=facts["hw_model"])
    for name, value in facts.items():
        add(root, "context-attribute", name=name, value=value)
    for number, device in enumerate(devices):
        node = add(root, "device", id=f"iio:device{number}", name=device.name)
        for place, attrs in device.attrs.items():
            parent = node
            if place.channel:
                parent = add(node, "channel", id=place.channel, type=place.kind.lower())
            if place in device.labels:
                parent.set("name", device.labels[place])
            if place in device.streams:
                index = str(list(device.streams).index(place))
                add(parent, "scan-element", index=index, format=device.streams[place])
            for name in attrs:
                add(parent, _TAGS.get(place.kind, "attribute"), name=name)
    return (_PROLOGUE + ElementTree.tostring(root, encoding="unicode")).encode()
