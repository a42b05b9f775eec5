"""Which reader a file needs. Its first bytes decide, or else the extension of its name."""

from pathlib import Path

from baseband.capture.csv_reader import is_table_of_samples, is_text, read_csv
from baseband.capture.gnuradio_meta import first_header, read_meta_sink
from baseband.capture.matlab import read_mat
from baseband.capture.metadata import DATA_ENDING, META_ENDING
from baseband.capture.numpy_files import npz_variables, read_npy
from baseband.capture.recording import ReadOptions, Recording
from baseband.capture.samples import (
    RAW_ENDINGS,
    datatype_of,
    file_bytes,
    interleaved,
    number_type,
    whole_samples,
)
from baseband.capture.sigmf_reader import partner, read_sigmf
from baseband.capture.variables import read_variables
from baseband.capture.wav import is_wav, read_wav
from baseband.errors import InputError

_BINARY_ENDINGS = (".npy", ".npz", ".mat", ".wav")
_TEXT_ENDINGS = (".csv", ".tsv", ".txt")
_START_BYTES = 1024
# No frame is shorter.
_LEAST_SAMPLES = 1000


def holds_samples(path: Path) -> bool:
    """Whether a file in a folder is a recording. Results are saved as CSV and ``.npz`` too."""
    ending = path.suffix.lower()
    try:
        if ending == ".npz":
            with npz_variables(path) as variables:
                shapes = [each.shape for each in variables]
            if any(len(shape) > 2 for shape in shapes):
                return False
            return any(sum(shape) >= _LEAST_SAMPLES for shape in shapes)
        if ending in _TEXT_ENDINGS:
            return is_table_of_samples(path)
    except (InputError, OSError):
        return ending == ".npz"  # Decoding will say what is wrong with it.
    return ending in (DATA_ENDING, *_BINARY_ENDINGS, *RAW_ENDINGS)


def read_file(path: Path, options: ReadOptions, scratch: Path) -> Recording:
    """A file of samples, or either file of a SigMF pair. Some formats are copied to ``scratch``."""
    recording = _read(path, options, scratch)
    samples, metadata = recording.samples, recording.metadata
    remedy = "" if metadata is None else ", and if the file is wrong, correct its metadata"
    number = samples.tables[0].number
    if options.datatype and number_type(options.datatype) != number:
        raise InputError(
            f"the file says that its samples are {datatype_of(number)}, not {options.datatype}; "
            f"leave out --datatype{remedy}"
        )
    # SigMF counts I and Q apart if they are real channels.
    stated = samples.channels if metadata is None else metadata.header.channels
    if stated and options.channels not in (None, samples.channels, stated):
        raise InputError(
            f"the file says that it has {samples.channels} channel(s), not {options.channels}; "
            f"leave out --channels{remedy}"
        )
    return recording


def _read(path: Path, options: ReadOptions, scratch: Path) -> Recording:
    ending = path.suffix.lower()
    lone_data = ending == DATA_ENDING and not partner(path, META_ENDING).exists()
    if ending in (META_ENDING, DATA_ENDING) and not (lone_data and options.datatype):
        return read_sigmf(path, options)
    size = file_bytes(path)
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    if is_wav(start):
        return read_wav(path)
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path)
    if start.startswith(b"PK\3\4") and ending == ".npz":
        with npz_variables(path) as variables:
            return read_variables(variables, options.variable, scratch)
    hdf5 = start.startswith(b"MATLAB 7.3")
    level5 = start[124:128] in (b"\0\1IM", b"\1\0MI")
    if hdf5 or (level5 and (ending == ".mat" or start.startswith(b"MATLAB"))):
        return read_mat(path, options.variable, scratch, hdf5=hdf5)
    if header := first_header(path):
        return read_meta_sink(path, header, options, inline=True)
    if header := first_header(path.with_name(f"{path.name}.hdr")):
        return read_meta_sink(path, header, options, inline=False)
    if ending in _TEXT_ENDINGS and is_text(start):
        if options.datatype:
            raise InputError("it is text, whose numbers have no sample type; leave out --datatype")
        return read_csv(path, options.variable, scratch)
    if datatype := options.datatype or RAW_ENDINGS.get(ending):
        strip = interleaved(path, 0, number_type(datatype), options.channels or 1)
        return Recording(*whole_samples((strip,), size), raw=True, stream=True)
    raise InputError(
        "it is not SigMF, NumPy, WAV, text with numbers, or a MAT file of version 6, 7 or 7.3; "
        "for raw I/Q give --datatype cf32, ci16, ci8 or cu8"
    )
