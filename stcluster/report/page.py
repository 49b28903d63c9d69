"""The report: one HTML file that needs no other file and no network."""

from pathlib import Path
from xml.etree.ElementTree import Element, tostring

import matplotlib.style

from stcluster.data.design.observations import describe_left_out
from stcluster.data.time_axis import coordinate_text
from stcluster.figures.maps import counted
from stcluster.fits import group, optional_group
from stcluster.util.writing import write_whole

from .checks import checks_section, findings, verdict
from .forecast import forecast_sections
from .markup import section, table, tag
from .results import Results
from .validation import validation_sections

# The page may load nothing and run nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { margin: 0; background: #fff; color: #1f2328; font: 17px/1.55 system-ui, sans-serif; }
main { max-width: 58rem; margin: 0 auto; padding: 2rem 1.25rem 4rem; overflow-wrap: break-word; }
h1 { margin: 0; font-size: 2rem; line-height: 1.2; }
h2 { margin: 2.6rem 0 .6rem; padding-bottom: .25rem; border-bottom: 1px solid #d5d9de; }
a { color: inherit; }
.scope, figcaption, details { color: #4d555e; }
.verdict, .note { padding: .75rem 1rem; border-left: 5px solid var(--ink, #8c959f); }
.verdict, .note, .badge { background: var(--tint, #f2f4f6); border-radius: 4px; }
.badge { padding: .1rem .5rem; color: var(--ink); font-weight: 600; white-space: nowrap; }
.passed { --ink: #17622e; --tint: #e3f4e7; }
.caution { --ink: #7a5200; --tint: #fdf2d0; }
.failed { --ink: #a3191f; --tint: #fde7e6; }
figure { margin: 1.6rem 0; break-inside: avoid; }
img { display: block; max-width: 100%; height: auto; margin: 0 auto .4rem; }
figcaption, table { font-size: .95rem; }
.table { margin: 1rem 0; overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .4rem .9rem .4rem 0; text-align: left; vertical-align: top; }
th { border-bottom: 2px solid #8c959f; }
td { border-bottom: 1px solid #e3e6ea; }
summary { cursor: pointer; }
.swatch { display: inline-block; width: .85em; height: .85em; margin-right: .4em; }
@media print { * { print-color-adjust: exact; } h2 { break-after: avoid; } }
"""


def write_page(results: Results, path: Path) -> None:
    outline = results.outline
    title = results.options.title or outline.title.format(results.attrs["response"])
    # A matplotlibrc could turn on TeX, which would interpret the user's text, or a dark theme.
    with matplotlib.style.context("default"):
        found = findings(results)
        main = tag("main", tag("h1", title), tag("p", _scope(results), class_="scope"))
        main.append(verdict(found))
        if results.map is None and not outline.has_sites:
            main.append(tag("p", "No map was given, so this report has no maps.", class_="note"))
        main.extend([*outline.sections(results), *forecast_sections(results)])
        main.extend([*validation_sections(results), checks_section(results, found)])
    main.append(_about(results))
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", _STYLE),
    )
    page = tostring(tag("html", head, tag("body", main), lang="en"), "unicode", method="html")
    write_whole(f"<!DOCTYPE html>\n{page}\n".encode(), path, "The report")


def _scope(results: Results) -> str:
    response = group(results.fit, "constant_data")["response"]
    times = response["time"].to_numpy()
    noun = "site" if results.outline.has_sites else "region"
    scope = (
        f"{counted(len(results.regions), noun)} and {counted(len(times), 'period')}, "
        f"{coordinate_text(times[0])} to {coordinate_text(times[-1])}."
    )
    # A fit of version 0.1 has no account of its cells.
    recorded = optional_group(results.fit, "observed_data").sizes.get("cell", response.count())
    used, total = int(results.attrs.get("cells_used", recorded)), response.size
    if used == total:
        return f"{scope} The model uses all {total:,} cells."
    missing = int(response.isnull().sum())
    causes = {"with no response": missing, "with no whole lag window": total - missing - used}
    left_out = describe_left_out({cause: count for cause, count in causes.items() if count})
    return (
        f"{scope} The model uses {used:,} of the {total:,} cells. Left out: "
        f"{results.attrs.get('cells_left_out', left_out)}."
    )


def _about(results: Results) -> Element:
    attrs = results.attrs
    facts = {
        "Model": results.outline.method,
        "Formula": attrs.get("joint_formula", attrs.get("formula")),
        "Distribution of the data": str(attrs["family"]).replace("_", " ").capitalize(),
        "Warm-up in each chain": attrs.get("tuning_steps"),
        "Random seed": attrs.get("seed"),
        "Version of stcluster": attrs.get("inference_library_version"),
    }
    return section(
        "About this run",
        "An interval or a shaded band holds the true value with a probability of 95%, if the "
        "model is right. In the figures, a posterior mean is the model's best estimate.",
        table(["Setting", "Value"], [[k, str(v)] for k, v in facts.items() if v is not None]),
    )
