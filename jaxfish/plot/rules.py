"""Figures of control rules, optima and trade-offs."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfish.core.errors import InputError, listing
from jaxfish.harvest.optimum import Optimum
from jaxfish.harvest.trade_off import TradeOff
from jaxfish.plot import species, style
from jaxfish.strategy.evaluation import Evaluation
from jaxfish.strategy.evaluations import Evaluations

_UNITS = dict.fromkeys(("min_biomass", "min_spawning"), " (share of unfished)") | {"max_risk": " (share of replicates)"}
_ESTIMATES = {"biomass": "Biomass", "f": "F", "b_over_bmsy": "B/Bmsy", "f_over_fmsy": "F/Fmsy"}
Scores = Mapping[str, Evaluation]


def label(name: str | tuple[str, str]) -> str:
    """Of a rule, or of a truth and a rule."""
    return f"{name[1]}, on {name[0]}" if isinstance(name, tuple) else str(name)


def _years(scored: Evaluation) -> np.ndarray:
    return np.arange(len(scored.catch)) + (1 if scored.first_year is None else scored.first_year)


def _draw_spread(axes: list[Axes], scored: Evaluation) -> None:
    years, labels = _years(scored), ("Spawners / unfished", "Catch (per year)")
    for ax, paths, words in zip(axes, (scored.spawning, scored.catch), labels, strict=True):
        low, middle, high = np.quantile(np.asarray(paths), [0.05, 0.5, 0.95], axis=1)
        ax.fill_between(years, low, high, color=style.SKY, alpha=0.4, linewidth=0, label="90% of replicates")
        ax.plot(years, paths[:, :3], color=style.GREY, linewidth=0.5)
        ax.plot(years, middle, color=style.BLUE, label="Median")
        ax.set_ylabel(words)
    if not np.ndim(scored.risk_limit):  # The line is of the species that is worst off, whatever its own limit.
        style.guide(axes[0], y=np.median(scored._ends.limit))


@style.takes_ax
def plot_evaluation(scored: Evaluation) -> Figure:
    title = style.caption(scored, f"Mean catch {scored.mean_catch:.4g}, risk {scored.risk:.1%}")
    if scored.mixed is not None and scored._worst is not None:
        figure, panels = style.panels(3, 2, title, size=(11, 9))
        species.draw_evaluation([panels[i] for i in (1, 3, 4, 5)], scored, _years(scored))
        axes = [panels[0], panels[2]]
    else:
        figure, axes = style.panels(2, 1, title, sharex=True)
    if scored._worst_off:
        axes[0].set_title(
            f"The species that is worst off, most often {scored._worst_off}", size="medium", parse_math=False
        )
    _draw_spread(axes, scored)
    for ax in axes:
        ax.set_ylim(0, None)
    style.legend(axes[0])
    style.year_axis(axes[1])
    return figure


@style.takes_ax
def plot_trajectories(scores: Scores) -> Figure:
    figure, axes = style.panels(len(scores), 2, size=(9, 0.5 + 2 * len(scores)), sharex="col", sharey="col")
    for i, (name, one) in enumerate(scores.items()):
        _draw_spread(axes[2 * i : 2 * i + 2], one)
        axes[2 * i].set_title(style.caption(one, style.shortened(label(name), 56)), size="medium", parse_math=False)
    for ax in axes[-2:]:
        ax.set_ylim(0, None)
        style.year_axis(ax)
    style.legend(axes[1])
    return figure


def biases(scores: Scores) -> dict[str, pd.DataFrame]:
    """By a label for each loop, and for each species in it that is assessed."""
    found = {}
    for name, one in scores.items():
        for i in (i for i, reading in enumerate(one._rest.readings) if reading is not None and one.ok):
            table = one.bias(part := one._with_quotas[i] if one._with_quotas else None)
            found[label(name) + f": {part}" * bool(part)] = table.assign(time=_years(one)[table.index])
    return found


@style.takes_ax
def plot_bias(scores: Scores) -> Figure:
    if not (tables := biases(scores)):
        raise InputError("There is no bias to draw. It needs a loop under rules.Assessed whose status is ok.")
    shown = [name for name in _ESTIMATES if any(name in table for table in tables.values())]
    size = 9, 0.8 + 1.9 * len(tables)
    figure, axes = style.panels(len(tables), len(shown), "Estimate / truth", size=size, sharex=True, sharey=True)
    for i, (name, table) in enumerate(tables.items()):
        for ax, quantity in zip(row := axes[i * len(shown) :], shown, strict=False):
            if quantity in table:
                middle, low, high = (1 + table[quantity + side] for side in ("", "_low", "_high"))
                ax.fill_between(table["time"], low, high, color=style.SKY, alpha=0.4, linewidth=0)
                ax.plot(table["time"], middle, color=style.BLUE, marker="." * (len(table) < 8))
            style.guide(ax, y=1)
            ax.set_title(_ESTIMATES[quantity] * (i == 0), size="medium")
        row[0].set_ylabel(style.shortened(name, 56).replace(", on ", "\non "), size="small", parse_math=False)
    axes[0].set_yscale("log", base=2)
    axes[0].yaxis.set_major_formatter("{x:g}")
    axes[0].set_ylim(min(axes[0].get_ylim()[0], 0.45), max(axes[0].get_ylim()[1], 2.2))
    for ax in axes[-len(shown) :]:
        style.year_axis(ax)
    return figure


@style.takes_ax
def plot_evaluations(scores: Evaluations) -> Figure:
    """Each rule has a color and, among several truths, each truth a marker."""
    figure, axes = style.panels(1, 2, "Bars: two Monte Carlo errors", sharey=True)
    pairs = [name if isinstance(name, tuple) else (name, name) for name in scores]
    truths, rules = (list(dict.fromkeys(names)) for names in zip(*pairs, strict=True))
    markers, colors = "os^DvP", style.COLORS
    for ax, name, words in zip(
        axes, ("risk", "catch_variability"), ("Risk", "Yearly change in catch / mean"), strict=True
    ):
        for (truth, rule), one in zip(pairs, scores.values(), strict=True):
            errors = 2 * float(one.errors["mean_catch"]), 2 * float(one.errors[name])
            marker, color = markers[truths.index(truth) % len(markers)], colors[rules.index(rule) % len(colors)]
            ax.errorbar(float(getattr(one, name)), float(one.mean_catch), *errors, marker, color=color, linewidth=0.8)
        ax.set(xlabel=words, ylabel="Mean catch (per year)")
    left, right = axes[0].get_xlim()
    axes[0].set_xlim(max(left, -0.05 * right), min(right, 1.05))  # A bar must not show a risk that cannot be.
    for i, rule in enumerate(rules):
        marker = markers[i % len(markers)] if truths == rules else "-"
        axes[0].plot([], [], marker, color=colors[i % len(colors)], label=str(rule))
    for i, truth in enumerate(truths * (truths != rules)):
        axes[1].plot([], [], markers[i % len(markers)], color=style.GREY, label=f"On {truth}")
    for ax in axes:  # Above, where it hides no point.
        style.legend(ax, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderaxespad=0)
    return figure


@style.takes_ax
def plot_optimum(best: Optimum) -> Figure:
    if best.equilibrium is not None and species.is_community(best.equilibrium):
        return species.plot_best(best, best.equilibrium)
    figure = best._outcome.plot()
    figure.suptitle("\n".join(filter(None, [figure.get_suptitle(), style.caption(best)])), parse_math=False)
    return figure


@style.takes_ax
def plot_trade_off(curve: TradeOff) -> Figure:
    table, title = curve.to_frame().sort_values(curve.over), f"Not all have an answer: {curve.status}"
    efforts = [name for name in table if name.startswith("effort[")]
    figure, axes = style.panels(
        1 + bool(efforts), 1, "" if curve.ok.all() else title, sharex=True, size=(7, 4 + 3 * bool(efforts))
    )
    axes[0].plot(table[curve.over], table["value"], "o-")
    span = "per year" if all(one.trajectory is None for one in curve.values()) else "over the run"
    axes[0].set_ylabel(f"Best {curve._objective} ({span})")
    if any(binds := list(table.get("binds", ()))):  # pyright: ignore[reportArgumentType]
        axes[0].set_title("Named: the species at their floor, where that changes", fontsize="small")
        axes[0].margins(0.12)
        for names, before, x, y in zip(binds, ["", *binds], table[curve.over], table["value"], strict=False):
            words = listing(names.split(", "), 4).replace(", ", "\n") * (names != before)
            axes[0].annotate(words, (x, y), (5, 3), textcoords="offset points", fontsize="x-small", parse_math=False)
    for i, name in enumerate(efforts):
        axes[1].plot(table[curve.over], table[name], marker="o", linestyle=style.dashes(i), label=name[7:-1])
    if efforts:
        axes[1].set(ylabel="Effort", ylim=(0, None))
        style.legend(axes[1])
    axes[-1].set_xlabel(curve.over + _UNITS.get(curve.over, ""))
    return figure
