"""libiio and pyadi-iio, loaded only when a radio is used."""

from importlib import import_module, metadata, util
from pathlib import Path
from types import ModuleType

from hw.errors import RadioError

_INSTALL_BINDING = 'pip install "pylibiio>=0.25,<1"'
_INSTALL_LIBRARY = (
    "install libiio 0.24 to 0.26 (Debian and Ubuntu: sudo apt-get install libiio0; "
    "conda: conda install -c conda-forge 'libiio<1')"
)


def load_libraries() -> tuple[ModuleType, ModuleType]:
    """The modules ``iio`` and ``adi``, or a ``RadioError`` that says what to install."""
    try:
        iio = import_module("iio")
        # Under libiio 1.x pyadi-iio has sent a quarter of a cyclic buffer, with no error.
        if iio.version[0] < 1:
            adi = import_module("adi")
            # Another module of the same name would lack these.
            _ = iio.Context, adi.Pluto
            return iio, adi
        failure = (
            f"libiio {iio.version[0]}.{iio.version[1]} is not supported, because it can send "
            f"part of a waveform without an error; {_INSTALL_LIBRARY}, then {_INSTALL_BINDING}"
        )
    except Exception as error:  # Another module of the same name may raise anything.
        failure = f"the radios' libraries did not load ({error}); {_remedy()}"
    raise RadioError(_shadowing("iio", "pylibiio") or _shadowing("adi", "pyadi-iio") or failure)


def library_versions() -> dict[str, str]:
    """The version of each library between this package and a board."""
    iio, adi = load_libraries()
    return {
        "libiio": f"{iio.version[0]}.{iio.version[1]}",
        "pylibiio": installed_version("pylibiio") or "unknown",
        "pyadi-iio": adi.__version__,
    }


def _shadowing(module: str, distribution: str) -> str | None:
    """What to say if ``import module`` finds another file than the one that was installed."""
    try:
        spec, installed = util.find_spec(module), metadata.distribution(distribution)
    except (ValueError, metadata.PackageNotFoundError):
        return None
    if spec is None or spec.origin is None or installed.files is None:
        return None
    ours = {Path(str(file.locate())).resolve() for file in installed.files}
    # An editable install lists none of its modules, so it cannot be checked.
    listed = any(Path(file.parts[0]).stem == module for file in installed.files)
    if not listed or Path(spec.origin).resolve() in ours:
        return None
    return (
        f"the radios' libraries did not load, because {spec.origin} shadows the module "
        f"{module} of {distribution}; rename that file, or uninstall the package that it is from"
    )


def installed_version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def _remedy() -> str:
    binding = installed_version("pylibiio") or "missing"
    if not binding.startswith("0."):
        return f"pylibiio is {binding}, so run {_INSTALL_BINDING}"
    if installed_version("pyadi-iio") is None:
        return "run pip install pyadi-iio"
    return f"no wheel carries the C library, so {_INSTALL_LIBRARY}"
