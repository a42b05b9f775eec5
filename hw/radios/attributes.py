"""A board's IIO attributes, by address: for all that pyadi-iio has no property for."""

from typing import Any, NamedTuple

Value = int | float | str

# In the place of a channel: an attribute of the device itself, or one of its debug attributes.
DEVICE, DEBUG = "", "debug"
# These errors mean a lost link. Any other OSError is the driver's answer about one attribute.
LOST_LINK = (ConnectionError, TimeoutError)


class Attribute(NamedTuple):
    """Where an attribute is."""

    device: str
    channel: str
    output: bool
    name: str

    def __str__(self) -> str:
        if self.channel == DEVICE:
            return f"{self.device}/{self.name}"
        if self.channel == DEBUG:
            return f"{self.device}/debug/{self.name}"
        return f"{self.device}/{'out' if self.output else 'in'}_{self.channel}_{self.name}"

    def on(self, context: Any) -> Any:
        """libiio's object for it, or ``None`` if this board's firmware has no such attribute."""
        holder = context.find_device(self.device)
        if holder and self.channel not in (DEVICE, DEBUG):
            holder = holder.find_channel(self.channel, self.output)
        if not holder:
            return None
        return (holder.debug_attrs if self.channel == DEBUG else holder.attrs).get(self.name)


def value_of(text: str) -> Value:
    """An attribute's text as a number without its unit, or else as it is."""
    for number in (int, float):
        try:
            return number(text.split()[0])
        except (ValueError, IndexError):
            continue
    return text.strip()


def text_of(attribute: Any) -> str:
    """What one of libiio's attributes reads, or why the driver would not say."""
    try:
        return str(attribute.value).strip()
    except LOST_LINK:
        raise
    except OSError as error:
        return f"unreadable ({error.strerror})"
    except UnicodeError:
        return "unreadable (not text)"
