"""HTML as a tree of elements. Text is escaped when the tree is written, so none can be missed."""

import base64
import io
import re
from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_DPI = 150
_CSS_PIXELS_PER_INCH = 100
_MOST_LISTED = 12


def tag(name: str, /, *children: Element | str, **attributes: str) -> Element:
    """An element. An attribute that is a Python keyword takes an underscore, as in class_."""
    element = Element(name, {key.rstrip("_"): value for key, value in attributes.items()})
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + child
        else:
            element.text = (element.text or "") + child
    return element


def section(heading: str, *children: Element | str) -> Element:
    """A heading and its content, in which plain text becomes a paragraph."""
    content = [tag("p", child) if isinstance(child, str) else child for child in children]
    return tag("section", tag("h2", heading), *content)


def picture(drawn: Figure | Axes, name: str, caption: str) -> Element:
    """A plot inside the page, with a name for screen readers. The figure is closed."""
    figure = drawn if isinstance(drawn, Figure) else drawn.get_figure(root=True)
    assert figure is not None
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DPI, facecolor="white")
    plt.close(figure)
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    width = str(round(figure.get_figwidth() * _CSS_PIXELS_PER_INCH))
    image = tag("img", src=source, alt=name, width=width)
    return tag("figure", image, tag("figcaption", tag("strong", f"{name}. "), caption))


def table(header: Sequence[str], rows: Iterable[Sequence[Element | str]]) -> Element:
    head = tag("thead", tag("tr", *(tag("th", name, scope="col") for name in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="table")


def folded(summary: str, *children: Element | str) -> Element:
    return tag("details", tag("summary", summary), *children)


def listing(names: Sequence[str] | np.ndarray) -> Element | str:
    """Names in a row; a long list opens on a click."""
    ordered = sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))
    if len(ordered) <= _MOST_LISTED:
        return ", ".join(ordered)
    return folded(f"{', '.join(ordered[:3])} and {len(ordered) - 3} more", ", ".join(ordered[3:]))


def number(value: float, digits: int = 3) -> str:
    """Rounded to significant digits, with no exponent unless it is extreme."""
    if value == 0 or not 1e-6 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    decimals = max(0, digits - 1 - int(np.floor(np.log10(abs(value)))))
    return f"{value:,.{decimals}f}"


def estimate(mean: float, lower: float, upper: float) -> tuple[str, str]:
    """A value and its interval, with enough digits that 1.0002 to 1.0004 is not 1.00 to 1.00."""
    digits = 3
    if 0 < upper - lower < np.inf:
        digits = int(np.clip(np.ceil(np.log10(max(-lower, upper) / (upper - lower))) + 1, 3, 8))
    return number(mean, digits), f"{number(lower, digits)} to {number(upper, digits)}"


def percent(share: float) -> str:
    """Never 0% or 100%, which a sample of draws cannot show."""
    return "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"
