"""SHIM: use ``summary.print_result``."""

from baseband.report.summary import print_result as print_goodput  # noqa: F401
