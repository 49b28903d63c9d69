"""The report's section on predictions."""

from xml.etree.ElementTree import Element

import numpy as np

from stcluster.data.time_axis import coordinate_text
from stcluster.figures.forecasts import exceedance_maps, fan_chart
from stcluster.figures.maps import counted
from stcluster.posterior.forecasts import prediction_table
from stcluster.util.ids import id_key

from .markup import number, percent, picture, section, table
from .results import PROB, Results

_HIGHEST = 10


def forecast_sections(results: Results) -> list[Element]:
    if (forecast := results.forecast) is None:
        return []
    limit = {"threshold": forecast.threshold, "relative": forecast.relative}
    cells = prediction_table(forecast.fit, prob=PROB, **limit).dropna()  # type: ignore[arg-type]
    name, times = results.attrs["response"], np.unique(cells["time"].to_numpy())
    is_ahead, span = (cells["horizon"] > 0).any(), " to ".join(map(coordinate_text, times[[0, -1]]))
    caption = "The darker a band, the likelier its values. Dots are observations."
    content: list[Element | str] = [
        f"These are the values of {name} to expect in {counted(len(times), 'period')}, "
        f"{span if len(times) > 1 else coordinate_text(times[0])}. The intervals allow for chance "
        "as well as for what the model is unsure of. They take the explanatory factors as given, "
        "and cannot foresee a change unlike any in the data.",
        picture(fan_chart(forecast.fit), "Predictions", caption),
    ]
    header, over = ["Region", "Median", "95% interval"], ""
    if forecast.threshold is not None:
        over = f"{forecast.threshold:g}" + f" times its {_base(results)}" * forecast.relative
        header.append("Chance of exceeding")
        if forecast.map is not None:
            figure = exceedance_maps(forecast.fit, forecast.map, **limit)  # type: ignore[arg-type]
            caption = f"The darker a place, the likelier that {name} is above {over}."
            content.append(picture(figure, "Maps of the chance of a high value", caption))
    titles = dict(zip(map(id_key, results.regions), results.titles, strict=True))
    last = cells[cells["time"] == times[-1]].nlargest(_HIGHEST, "exceedance" if over else "median")
    shown = "{:,.0f}".format if results.family.is_count else number
    rows = [
        [
            titles.get(id_key(row["region"]), str(row["region"])),
            shown(row["median"]),
            f"{shown(row['lower'])} to {shown(row['upper'])}",
            *([percent(row["exceedance"])] if over else []),
        ]
        for row in last.to_dict("records")
    ]
    lead = f"The likeliest to be above {over}" if over else "The highest"
    content += [f"{lead} in {coordinate_text(times[-1])}:", table(header, rows)]
    return [section("The forecast" if is_ahead else "Predictions", *content)]


def _base(results: Results) -> str:
    return "trials" if results.family.has_trials else "expected count"
