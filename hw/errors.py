"""The two ways in which a backend can fail."""


class SettingError(ValueError):
    """A setting or a waveform that the backend cannot take. The message gives the remedy."""


class RadioError(RuntimeError):
    """A radio could not be reached, was lost, or ignored a command."""
