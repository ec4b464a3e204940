"""The figures, the captions and the printed tables in a report of catch at age."""

from collections.abc import Iterator

import pandas as pd
from matplotlib.figure import Figure

from jaxfish.advise.ages.assessment import AgeAssessment
from jaxfish.advise.tables import Tables
from jaxfish.plot import ages, cells, style, wording
from jaxfish.plot.long_term import draw_long_term, mark
from jaxfish.plot.pictures import FULL, ROW, Picture, as_picture, panel

ONLY_AS_FILES = {
    "summary": wording.TABLES["summary"],
    "warnings": wording.TABLES["warnings"],
    "data": "Each value that was fitted, with any weight.",
    "observations": "Each value that was fitted, beside its fit.",
    "stock_recruit": "Recruits, and the spawning biomass that they came from.",
    "per_recruit": "Yield and spawners per recruit.",
    "long_term": "The mean catch, the mean spawning biomass and the risk at each F.",
    "residuals": "One-step-ahead residuals.",
    "retrospective": "Each year's estimates in each peel.",
    "leave_out": "Each year's estimates without each survey.",
    "self_test": "Each year's estimates from data simulated from the fit.",
    "influence": "The percent change in the last spawning biomass for 1% on each observation.",
}
TABLES = ONLY_AS_FILES | {
    "runs": wording.TABLES["runs"],
    "settings": "Settings of the assessment.",
    "model": "Settings of the model, by SAM's names. A matrix has a row for each fleet.",
    "estimates": "The last year's estimates, and the parameters on the scale on which they are fitted.",
    "yearly": "Recruitment, spawning biomass, Fbar and catch.",
    "numbers_at_age": "Numbers at age, at the start of each year.",
    "f_at_age": "F at age.",
    "reference_points": "Reference points.",
    "catch_options": "Catch options.",
    "forecast": "The forecast under the advice.",
    "checks": wording.TABLES["checks"],
    "restarts": "Where other starts of the search ended.",
    "residual_tests": wording.TABLES["residual_tests"],
    "peels": "The last estimates of each peel, against that year's from all the data.",
}
_PATHS = {
    "recruitment": "Recruitment, with its limits. The forecast under the advice is in orange.",
    "ssb": "Spawning biomass.",
    "f_bar": "Mean fishing mortality.",
    "catch": "Catch, as estimated and as reported.",
}
_REFITS = {
    "retrospective": ("Years dropped", 20, "Estimates from all the data (black), and with the last years dropped."),
    "leave_out": ("Without", 20, "Estimates from all the data (black), and without each survey."),
    "self_test": ("", 0, "The fit (black), and fits to data simulated from it."),
}
_MOST_AGES = 12  # Across a page.
_Drawn = Iterator[tuple[str, str, Figure]]


def printed(name: str, frame: pd.DataFrame) -> list[cells.Printed]:
    if name.endswith("_at_age"):
        columns = [list(frame.columns[i : i + _MOST_AGES]) for i in range(1, frame.shape[1], _MOST_AGES)]
        return [cells.by_year(frame.filter(["year", *part])) for part in columns]
    if name == "model":  # As --setting takes them.
        frame = frame.assign(value=frame.value.str.replace("], [", "; ").str.replace(r'[][,"]', "", regex=True))
    return cells.printed("estimates" if name == "reference_points" else name, frame)


def pictures(one: AgeAssessment, tables: Tables) -> Iterator[Picture]:
    if one.ok:
        yield from (as_picture(*drawn) for part in (_results, _fits, _checks) for drawn in part(one, tables))


def _results(one: AgeAssessment, tables: Tables) -> _Drawn:
    for name, caption in _PATHS.items():
        yield f"path-{name}", caption, panel(ages.draw_path, one, tables, name)
    caption = "Selectivity. Each gray line is a year."
    yield "selectivity", caption, panel(ages.draw_selectivity, one, tables["f_at_age"])
    caption = "Stock and recruits, and the curve that serves for the long term."
    yield "stock-recruit", caption, panel(ages.draw_stock_recruit, one, tables["stock_recruit"])
    points, curves = tables["reference_points"].set_index("name").value, tables["per_recruit"]
    figure, axes = style.sheet(2, 2, FULL)
    mark(axes[0], curves.f, curves.yield_per_recruit, {"F0.1": points["f_01"], "Fmax": points["f_max"]})
    mark(axes[1], curves.f, curves.spawning_share, {"F40%": points["f_spr"]})
    axes[0].set(xlabel="Fbar", ylabel="Yield per recruit")
    axes[1].set(xlabel="Fbar", ylabel="Share of unfished spawners")
    yield "per-recruit", "Yield and spawners per recruit.", figure
    figure, axes = style.sheet(2, 2, FULL)
    draw_long_term(axes, tables["long_term"], points["f_msy"], points["f_risk"], 0.05)
    for ax in axes:
        ax.set_xlabel("Fbar")
    yield "long-term", "Catch and risk in the long term, under a constant Fbar and random recruitment.", figure


def _fits(one: AgeAssessment, tables: Tables) -> _Drawn:
    for number, (fleet, own) in enumerate(tables["observations"].groupby("fleet", sort=False), 1):
        by_age = list(own.groupby("age", dropna=False))
        figure, axes = style.sheet(len(by_age), min(len(by_age), 3), (FULL[0], 1.7 if len(by_age) > 1 else ROW[1]))
        for ax, (age, rows) in zip(axes, by_age, strict=True):
            ages.draw_fit(ax, "No ages" if age is pd.NA or age != age else f"Age {age}", rows)
        figure.supylabel(style.shortened(str(fleet), 24), fontsize="medium", fontweight="bold", parse_math=False)
        yield f"fit-{number}", f"The natural log of {fleet} (points), and of its fit (line).", figure


def _bubbles(frame: pd.DataFrame, column: str, unit: float) -> Figure:
    fleets = list(frame.groupby("fleet", sort=False))
    figure, axes = style.sheet(len(fleets), 1, (FULL[0], min(ROW[1], 11 / len(fleets))))
    for ax, (fleet, rows) in zip(axes, fleets, strict=True):
        ages.draw_bubbles(ax, str(fleet), rows, column, unit)
        ax.set_xlim(frame.year.min() - 1, frame.year.max() + 1)
    shown = {3: style.BLUE, 1: style.BLUE, -1: style.RED, -3: style.RED}
    keys = [axes[0].scatter([], [], 30 * abs(size), color, alpha=0.55, linewidths=0) for size, color in shown.items()]
    figure.legend(keys, [f"{size * unit:+.2g}" for size in shown], loc="outside right upper", frameon=False)
    return figure


def _checks(one: AgeAssessment, tables: Tables) -> _Drawn:
    if "residuals" in tables:
        caption = "One-step-ahead residuals, by area. Blue is above the prediction, and orange below."
        yield "residuals", caption, _bubbles(tables["residuals"], "residual", 1.0)
    for name, (label, span, caption) in _REFITS.items():
        if name in tables:
            figure, axes = style.sheet(3, 3, FULL)
            ages.draw_refits(axes, tables["yearly"], tables[name], label, span)
            yield name.replace("_", "-"), caption, figure
    if "influence" in tables:
        caption = "The percent change in the last spawning biomass for 1% on each observation. Orange is negative."
        unit = float(f"{tables['influence'].influence.abs().max() / 6:.1g}") or 1.0
        yield "influence", caption, _bubbles(tables["influence"], "influence", unit)
