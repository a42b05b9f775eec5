"""The entry point: the list of commands, and how their failures become exit statuses."""

import io
import os
import signal
import sys
from typing import Annotated, NoReturn

import typer

from baseband.cli import ber, decode, doctor, export, init, lab, rates, report, run
from baseband.compiling import watching_compiler
from baseband.errors import InputError, RunError
from baseband.report.terminal import print_error, print_line
from baseband.version import __version__
from hw.errors import RadioError, SettingError

# A command imports the signal processing inside its function, so that `pdma --help` stays quick.
COMMANDS = (
    run.run, init.init, decode.decode, export.export, ber.ber, rates.compare, rates.goodput,
    rates.rate, rates.paper, doctor.doctor, lab.lab, report.report,
)  # fmt: skip

COMPILING = "compiling the signal processing, which can take a minute; later runs reuse it"

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for _command in COMMANDS:
    app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"lsa-pdma {__version__}")
        raise typer.Exit


@app.callback()
def _pdma(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """A multi-user NOMA downlink (PDMA), emulated or on Pluto and ADRV9009 radios."""


def _fail(message: str, status: int) -> NoReturn:
    print_error(message)
    sys.exit(status)


def main(arguments: list[str] | None = None) -> None:
    """Run one command. Bad input exits with 2 and a failed run with 1, without a traceback."""
    # A kill unwinds like Ctrl-C, so that radios are silenced and files are finished.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The matrices are small, so BLAS threads only get in each other's way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # an ASCII terminal lacks × and μ
            stream.reconfigure(errors="replace")
    try:
        with watching_compiler(lambda: print_line(COMPILING, stderr=True)):
            app(arguments, prog_name="pdma")
    except (InputError, SettingError) as error:
        _fail(str(error), 2)
    except (RunError, RadioError) as error:
        _fail(str(error), 1)
    except OSError as error:
        if error.filename is None:
            _fail(str(error), 1)
        _fail(f"{error.filename}: {error.strerror}; check the path and its permissions", 2)
    except MemoryError:
        _fail("out of memory; use fewer antennas, users or symbols in a frame", 1)
    except Exception as error:
        if os.environ.get("PDMA_DEBUG"):
            raise
        _fail(f"a fault in pdma: {error!r}. Set PDMA_DEBUG=1 to see where, and report it", 1)
