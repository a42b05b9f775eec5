"""Different parts get different labels, and a plug-in never looks like a built-in part."""

from pathlib import Path

import pytest

from baseband import load_result, plot_result
from baseband.report.ber_table import counts_summary
from baseband.report.contents import sections
from baseband.report.curves import curve_style
from baseband.report.labels import scheme_names, short_names
from baseband.report.summary import summary
from baseband.scenario.plugins import PluginRecord
from baseband.scenario.schema import with_values
from hw.fields import Plugin

STORED = Path(__file__).parents[1] / "stored"


def legend_of(figure):
    (legend,) = figure.legends
    assert legend.get_window_extent().width <= figure.bbox.width
    return dict(
        zip((text.get_text().strip() for text in legend.texts), legend.get_lines(), strict=True)
    )


def assert_all_look_different(lines):
    assert len({line.get_color() for line in lines}) == len(lines)
    assert len({line.get_marker() for line in lines}) == len(lines)


def detector_grid(names):
    result = load_result(STORED / "ber.json")
    result.points = [
        point.model_copy(update={"settings": {"link.detector": name}})
        for name in names
        for point in result.points
    ]
    result.plugins = [
        PluginRecord(key="link.detector", name=name, sha256="") for name in names if ":" in name
    ]
    return result


@pytest.mark.parametrize(
    "labels",
    [
        {"/x/lab.py:mine": "mine", "tdma": "tdma"},
        {"/x/lab.py:sdma": "lab.py:sdma", "/x/lab.py:RSMA": "lab.py:RSMA"},
        {"/x/a.py:mine": "a.py:mine", "/x/b.py:mine": "b.py:mine", "/x/b.py:other": "other"},
        {"/x/a/lab.py:f": "a/lab.py:f", "/x/b/lab.py:f": "b/lab.py:f", "lab.py:f": "lab.py:f"},
        {r"C:\a\lab.py:f": r"a\lab.py:f", r"C:\b\lab.py:f": r"b\lab.py:f"},
    ],
)
def test_a_scheme_s_label_is_as_short_as_it_can_be(labels):
    assert scheme_names(labels) == labels


def test_channel_files_of_one_name_keep_the_folder_that_differs():
    assert list(short_names(["/d/a/h.npy", "/d/b/h.npy"]).values()) == ["a/h.npy", "b/h.npy"]


def test_a_comparison_tells_its_schemes_apart():
    labels = {
        "sdma": "sdma",
        "/x/lab.py:sdma": "lab.py:sdma",
        "/x/a/lab.py:mine": "lab.py:mine",
        "__main__:mine": "__main__:mine",
    }
    result = load_result(STORED / "compare.json")
    result.points = [result.points[0].model_copy(update={"scheme": name}) for name in labels]
    result.differences, result.region = [], []
    for table in summary(result).tables:
        assert [row[1] for row in table.rows] == list(labels.values())
    legend = legend_of(plot_result(result)["compare"])
    assert list(legend) == ["sum capacity", "SDMA", *list(labels.values())[1:]]
    assert_all_look_different(legend.values())


def test_a_grid_tells_its_curves_apart():
    labels = ["ml", "mine.py:ml", "a/lab.py:zf", "b/lab.py:zf"]
    (section,) = sections(
        detector_grid(["ml", "/x/mine.py:ml", "/x/a/lab.py:zf", "/x/b/lab.py:zf"])
    )
    titles = [table.title for table in section.summary.tables if table.title.startswith("BER: ")]
    assert titles == [f"BER: link.detector={label}" for label in labels]
    assert len({table.title for table in counts_summary(section.result).tables}) == len(labels)
    legend = legend_of(section.figures["ber"])
    assert_all_look_different([legend[f"detector = {label}"] for label in labels])


def test_long_labels_that_differ_in_the_middle_stay_different():
    names = [f"/x/{'long_' * 6}{n}{'_name' * 6}/lab.py:zf" for n in (1, 2)]
    (section,) = sections(detector_grid(names))
    assert sum("lab.py:zf" in label for label in legend_of(section.figures["ber"])) == 2
    assert "lab.py" not in section.summary.lines[0]  # the curves have no detector in common


def test_a_summary_tells_two_plug_ins_of_one_scenario_apart():
    result = load_result(STORED / "run.json")
    parts = {"link.detector": Plugin("/x/a/lab.py:f"), "pattern.power": Plugin("/x/b/lab.py:f")}
    result.scenario = with_values(result.scenario, parts)
    assert {"a/lab.py:f", "b/lab.py:f"} <= set(summary(result).lines[0].split(", "))


def test_eight_curves_differ_in_colour_and_in_marker():
    looks = [curve_style(index) for index in range(8)]
    assert len({look["color"] for look in looks}) == len({look["marker"] for look in looks}) == 8
