"""The findings of ``pdma doctor`` as a table."""

from baseband.experiments.doctor.results import DoctorResult
from baseband.report.table import TextTable
from baseband.report.terminal import console, print_line

_VERDICTS = {
    True: "The scenario works",
    False: "The scenario will not work as it is",
    None: "Nothing failed, but only --transmit shows whether the scenario works",
}


def findings_table(result: DoctorResult) -> TextTable:
    rows = [[finding.check, finding.status, finding.detail] for finding in result.findings]
    return TextTable(("check", "status", "detail"), rows, left=3)


def verdict(result: DoctorResult) -> str:
    """Whether the scenario works, in one sentence. An emulated result always says that it is."""
    return _VERDICTS[result.ready] + (" (emulated, not on radios)." if result.emulated else ".")


def print_doctor(result: DoctorResult) -> None:
    console().print(findings_table(result))
    print_line(verdict(result))
