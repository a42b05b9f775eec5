"""Which reader a file needs. Its first bytes decide, and failing those the ending of its name."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from baseband.capture.csv_reader import is_table_of_samples, is_text, read_csv
from baseband.capture.gnuradio_meta import detached_header, parse_header, read_meta_sink
from baseband.capture.matlab import is_mat, open_mat73, read_mat
from baseband.capture.metadata import DATA_ENDING, META_ENDING
from baseband.capture.numpy_files import npz_variables, read_npy, read_npz
from baseband.capture.plain import is_wav, read_raw, read_wav
from baseband.capture.recording import ReadOptions, Recording
from baseband.capture.samples import RAW_ENDINGS, datatype_of, file_bytes, number_type
from baseband.capture.sigmf_reader import partner, read_sigmf
from baseband.errors import InputError

_KINDS = {
    ".npy": "a NumPy array",
    ".npz": "a NumPy archive",
    ".mat": "a MAT file of version 6, 7 or 7.3",
    ".wav": "a WAV file",
}
_TEXT_ENDINGS = (".csv", ".tsv", ".txt")
_START_BYTES = 1024
# No frame is shorter.
_LEAST_SAMPLES = 1000


def holds_samples(path: Path) -> bool:
    """Whether a file in a folder is a recording. Results are saved as CSV and ``.npz`` too."""
    ending = path.suffix.lower()
    try:
        if ending == ".npz":
            with npz_variables(path, path.parent) as variables:
                shapes = [each.shape for each in variables]
            if any(len(shape) > 2 for shape in shapes):
                return False
            return any(sum(shape) >= _LEAST_SAMPLES for shape in shapes)
        if ending in _TEXT_ENDINGS:
            return is_table_of_samples(path)
    except (InputError, OSError):
        return ending == ".npz"  # Decoding will say what is wrong with it.
    return ending in (DATA_ENDING, *_KINDS, *RAW_ENDINGS)


@contextmanager
def open_file(path: Path, options: ReadOptions) -> Iterator[Recording]:
    """Open a file of samples, or either file of a SigMF pair."""
    with ExitStack() as stack:
        recording = _read(path, options, stack)
        _check_options(recording, options)
        yield recording


def _read(path: Path, options: ReadOptions, stack: ExitStack) -> Recording:
    def scratch() -> Path:
        return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pdma-")))

    ending = path.suffix.lower()
    lone_data = ending == DATA_ENDING and not partner(path, META_ENDING).exists()
    if ending in (META_ENDING, DATA_ENDING) and not (lone_data and options.datatype):
        return read_sigmf(path, options)
    file_bytes(path)
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    if is_wav(start):
        return read_wav(path)
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path)
    if start.startswith(b"PK\3\4") and ending == ".npz":
        return read_npz(path, options.variable, scratch())
    if start.startswith(b"MATLAB 7.3"):
        return stack.enter_context(open_mat73(path, options.variable))
    if is_mat(start) and (ending == ".mat" or start.startswith(b"MATLAB")):
        return read_mat(path, options.variable, scratch())
    if header := parse_header(start):
        return read_meta_sink(path, header, options, inline=True)
    if header := detached_header(path):
        return read_meta_sink(path, header, options, inline=False)
    if ending in _TEXT_ENDINGS and is_text(start):
        if options.datatype:
            raise InputError("it is text, whose numbers have no sample type; leave out --datatype")
        return read_csv(path, options.variable, scratch())
    if datatype := options.datatype or RAW_ENDINGS.get(ending):
        return read_raw(path, datatype, options.channels or 1)
    if ending in _KINDS or ending in _TEXT_ENDINGS:
        raise InputError(
            f"this is not {_KINDS.get(ending, 'text with numbers in it')}; save it again as one, "
            "or if it is raw I/Q, give --datatype"
        )
    raise InputError(
        "its name does not tell its format; for raw I/Q give --datatype cf32, ci16, ci8 or cu8"
    )


def _check_options(recording: Recording, options: ReadOptions) -> None:
    """Refuse an option that the file contradicts."""
    samples, metadata = recording.samples, recording.metadata
    number = samples.tables[0].number
    if options.datatype and number_type(options.datatype) != number:
        remedy = "" if metadata is None else ", and if the file is wrong, correct core:datatype"
        raise InputError(
            f"the file says that its samples are {datatype_of(number)}, not {options.datatype}; "
            f"leave out --datatype{remedy}"
        )
    # SigMF counts I and Q apart if they are real channels.
    stated = samples.channels if metadata is None else metadata.header.channels
    counted = metadata is None or "core:num_channels" in recording.stated_keys
    if counted and options.channels not in (None, samples.channels, stated):
        remedy = "" if metadata is None else ", and if the file is wrong, correct core:num_channels"
        raise InputError(
            f"the file says that it has {samples.channels} channel(s), not {options.channels}; "
            f"leave out --channels{remedy}"
        )
