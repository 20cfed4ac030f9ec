"""The few kinds of panel that the dashboard is made of."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from string import ascii_uppercase
from typing import Any, TypeVar

from grafana_foundation_sdk.builders import (
    common,
    dashboard,
    prometheus,
    stat,
    statetimeline,
    table,
    timeseries,
)
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = options.DataSourceRef("prometheus", "${datasource}")
CHART_HEIGHT, STAT_HEIGHT = 8, 4
UNKNOWN = "orange"

AnyPanel = stat.Panel | statetimeline.Panel | table.Panel | timeseries.Panel
Panel = TypeVar("Panel", stat.Panel, statetimeline.Panel, table.Panel, timeseries.Panel)
Style = Mapping[str, Any]
"""Field options by Grafana's own names."""


@dataclass(frozen=True)
class Series:
    name: str
    query: str
    style: Style = field(default_factory=dict)


def colour(name: str) -> Style:
    return {"color": {"mode": "fixed", "fixedColor": name}}


def dashed(name: str) -> Style:
    return {**colour(name), "custom.lineStyle": {"fill": "dash", "dash": [6, 6]}}


def band(name: str, down_to: str) -> Style:
    return {**colour(name), "custom.lineWidth": 0, "custom.fillOpacity": 20, "custom.fillBelowTo": down_to}


def right_axis(unit: str) -> Style:
    return {"unit": unit, "custom.axisPlacement": "right"}


def thresholds(base: str, *steps: tuple[float, str]) -> dashboard.ThresholdsConfig:
    every = [model.Threshold(None, base), *(model.Threshold(value, name) for value, name in steps)]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(every)


def good_below(limit: float, beyond: str) -> dashboard.ThresholdsConfig:
    """Grafana gives a missing value the base colour, so that one is never green."""
    return thresholds(UNKNOWN, (0, "green"), (limit, beyond))


def words(meanings: Mapping[int, str], shades: Mapping[str, str] | None = None) -> list[model.ValueMapping]:
    """`shades` has a colour for each text."""
    results = {
        str(value): model.ValueMappingResult(text, shades[text] if shades else None)
        for value, text in meanings.items()
    }
    return [model.ValueMap(results)]


def verdict(steps: dashboard.ThresholdsConfig) -> Style:
    """For a table cell that is coloured by its value."""
    return {"thresholds": steps.build(), "custom.cellOptions": {"type": "color-background"}}


def chart(title: str, about: str, unit: str, width: int, *series: Series) -> timeseries.Panel:
    legend = common.VizLegendOptions().show_legend(True).display_mode(options.LegendDisplayMode.LIST)
    panel = (
        _frame(timeseries.Panel(), title, about, width, CHART_HEIGHT)
        .unit(unit)
        .line_interpolation(options.LineInterpolation.STEP_AFTER)
        .show_points(options.VisibilityMode.NEVER)
        .legend(legend.placement(options.LegendPlacement.BOTTOM))
        .tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI))
    )
    for letter, one in zip(ascii_uppercase, series, strict=False):
        panel.with_target(_query(of_site(one.query), letter).range().legend_format(one.name))
        if one.style:
            panel.override_by_query(letter, _properties(one.style))
    return panel


def number(title: str, about: str, unit: str, width: int, query: str) -> stat.Panel:
    """The query is an instant one, so that a value that has gone shows as unknown, and not as its last."""
    return (
        _frame(stat.Panel(), title, about, width, STAT_HEIGHT)
        .with_target(_query(of_site(query), "A").instant())
        .unit(unit)
        .no_value("unknown")
        .graph_mode(options.BigValueGraphMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["last"]))
        .thresholds(thresholds("text"))
    )


def numbers(title: str, about: str, unit: str, width: int, series: Series) -> stat.Panel:
    """One number for each series of the query, under its name."""
    return (
        number(title, about, unit, width, series.query)
        .targets([_query(of_site(series.query), "A").instant().legend_format(series.name)])
        .text_mode(options.BigValueTextMode.VALUE_AND_NAME)
    )


def timeline(title: str, about: str, width: int, shade: str, series: Series) -> statetimeline.Panel:
    """One lane for each series, filled where it has a value."""
    return (
        _frame(statetimeline.Panel(), title, about, width, 6)
        .with_target(_query(of_site(series.query), "A").range().legend_format(series.name))
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color(shade))
        .show_value(options.VisibilityMode.NEVER)
        .legend(common.VizLegendOptions().show_legend(False))
        .no_value("none")
    )


def fleet_table(title: str, about: str, site_link: str, columns: Sequence[Series]) -> table.Panel:
    """One row for each site. Each query must have `site` as its only label."""
    panel = _frame(table.Panel(), title, about, 24, 6).no_value("unknown")
    names = {"site": "Site"}
    for letter, column in zip(ascii_uppercase, columns, strict=False):
        panel.with_target(_query(column.query, letter).instant().format(PromQueryFormat.TABLE))
        panel.override_by_name(column.name, _properties(column.style))
        names[f"Value #{letter}"] = column.name
    layout = {"excludeByName": {"Time": True}, "renameByName": names}
    return (
        panel.with_transformation(model.DataTransformerConfig("merge", options={}))
        .with_transformation(model.DataTransformerConfig("organize", options=layout))
        .override_by_name("Site", _properties({"links": [{"title": "Show this site", "url": site_link}]}))
    )


def of_site(query: str) -> str:
    """Narrow every truesoc metric in the query to the chosen site."""
    return re.sub(
        r"\b(truesoc_\w+)(?:\{(.*?)\})?",
        lambda found: f'{found[1]}{{site="$site"{f", {found[2]}" if found[2] else ""}}}',
        query,
    )


def _frame(panel: Panel, title: str, about: str, width: int, height: int) -> Panel:
    return panel.title(title).description(about).datasource(SOURCE).span(width).height(height)


def _query(text: str, letter: str) -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(SOURCE).expr(text).ref_id(letter)


def _properties(style: Style) -> list[model.DynamicConfigValue]:
    return [model.DynamicConfigValue(name, value) for name, value in style.items()]
