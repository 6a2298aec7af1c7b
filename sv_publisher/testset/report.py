"""A run as one HTML page, and as JUnit XML."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from processbus.errors import printable
from processbus.support.figures import as_svg, figure
from processbus.support.templates import templates_in
from sv_publisher.testset.results import Chart, Result
from sv_publisher.testset.runner import Run, title_of

_MARKERS = "o+x1234"
_PASSED, _FAILED = "#1a7f37", "#cf222e"


def _draw(chart: Chart, results: Sequence[Result]) -> str:
    whole, (plot,) = figure(5.4, 3.9)
    for number, curve in enumerate(chart.curves):
        plot.plot(*zip(*curve, strict=True), color="#57789e", linewidth=1.2, label=None if number else "nominal")
    for number, hz in enumerate(dict.fromkeys(result.frequency_hz for result in results)):
        for passed, colour in ((True, _PASSED), (False, _FAILED)):
            findings = (one.finding for one in results if one.frequency_hz == hz and one.finding.passed == passed)
            if points := [finding.point for finding in findings if finding.point]:
                style = {"marker": _MARKERS[number % len(_MARKERS)], "color": colour, "fillstyle": "none"}
                plot.plot(
                    *zip(*points, strict=True), linestyle="", label=f"{hz:g} Hz" + ", failed" * (not passed), **style
                )
    plot.set(xlabel=chart.x_label, ylabel=chart.y_label)
    if chart.scale == "log":
        plot.set(xscale="log", yscale="log")
        for axis in (plot.xaxis, plot.yaxis):
            axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=FormatStrFormatter("%g"))
            axis.set_minor_formatter(NullFormatter())
    elif chart.scale == "equal":
        plot.set_aspect("equal", "datalim")
    else:
        plot.set_ylim(bottom=0)
    plot.legend(fontsize=8, frameon=False)
    return as_svg(whole)


def _sections(run: Run) -> Iterator[dict[str, Any]]:
    for number in dict.fromkeys(result.test for result in run.results):
        check, results = run.plan.tests[number], [result for result in run.results if result.test == number]
        chart = check.chart()
        yield {
            "title": printable(title_of(check)),
            "switched_off": [*run.plan.switch_off, *check.switch_off],
            "results": results,
            "failed": sum(not result.finding.passed for result in results),
            "chart": chart and _draw(chart, results),
        }


def page(run: Run) -> str:
    template = templates_in(Path(__file__).parent).get_template("report.html.j2")
    return template.render(run=run, sections=list(_sections(run)), now=datetime.now(UTC), printable=printable)


def junit(run: Run) -> str:
    errors = int(bool(run.unfinished))
    counts = {"tests": len(run.results) + errors, "failures": len(run.failures), "errors": errors}
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(root, "testsuite", {key: str(count) for key, count in counts.items()})
    suite.set("name", printable(run.source))
    for result in run.results:
        case = ElementTree.SubElement(suite, "testcase", classname=result.function, name=printable(result.name))
        if not result.finding.passed:
            ElementTree.SubElement(case, "failure", message=result.summary)
        ElementTree.SubElement(case, "system-out").text = result.summary
    if run.unfinished:
        case = ElementTree.SubElement(suite, "testcase", classname="plan", name="runs to its end")
        ElementTree.SubElement(case, "error", message=printable(run.unfinished))
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"
