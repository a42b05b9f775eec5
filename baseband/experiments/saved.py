"""Reading a saved result back."""

import json
from importlib import import_module
from pathlib import Path

from pydantic import ValidationError

from baseband.errors import InputError
from baseband.experiments.results import RESULT_FORMAT, Result
from baseband.scenario.from_result import MAX_RESULT_BYTES
from baseband.scenario.key_errors import explain
from baseband.text import read_text

# Each kind's module and class. They load on demand, since some bring slow imports.
RESULT_KINDS = {
    "run": ("run_result", "RunResult"),
    "decode": ("decode.recording", "DecodeResult"),
    "decode-batch": ("decode.batch", "DecodeBatch"),
    "export": ("export", "ExportResult"),
    "ber": ("ber.results", "BerResult"),
    "compare": ("compare.results", "CompareResult"),
    "goodput": ("goodput", "GoodputResult"),
    "rate": ("rate.results", "RateResult"),
    "paper": ("paper", "PaperResult"),
    "doctor": ("doctor.results", "DoctorResult"),
}


def result_class(kind: str) -> type[Result]:
    module, name = RESULT_KINDS[kind]
    return getattr(import_module(f"{__package__}.{module}"), name)


def load_result(path: str | Path) -> Result:
    """Read a result that ``--json`` printed or ``save`` wrote, as the type that it had."""
    path = Path(path)
    remedy = "give a file that holds what a pdma command prints with --json"
    text = read_text(path, MAX_RESULT_BYTES)
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not whole JSON ({error}); {remedy}") from None
    if not isinstance(fields, dict) or not isinstance(fields.get("format"), int):
        raise InputError(f"{path} is not a result, since it has no format; {remedy}")
    kind = str(fields.get("kind"))
    if fields["format"] > RESULT_FORMAT or kind not in RESULT_KINDS:
        raise InputError(
            f"{path} holds a result of kind {kind!r} in format {fields['format']}, which this "
            "version does not know; upgrade lsa-pdma"
        )
    model = result_class(kind)
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise InputError(
            f"{path} is damaged, or from a later lsa-pdma: {explain(error, model)}"
        ) from None
