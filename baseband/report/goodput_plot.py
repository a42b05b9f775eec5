"""SHIM: use ``compare_plots.goodput_figure``."""

from baseband.report.compare_plots import goodput_figure  # noqa: F401
