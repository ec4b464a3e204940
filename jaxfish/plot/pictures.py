"""The figures of a report, each as a PNG file with a caption. Their names are ours, and never a user's."""

import io
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVarTuple

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfish.advise.assessment import Assessment, Assessments
from jaxfish.advise.deplete import Depletion
from jaxfish.advise.labels import label
from jaxfish.advise.records import Residuals
from jaxfish.advise.tables import Tables
from jaxfish.estimate.observation_error.result import ObservationErrorFit
from jaxfish.plot import assessments, checks, fits, state_space, style

Ts = TypeVarTuple("Ts")
HALF, FULL, ROW = (4.5, 3.3), (9.0, 3.3), (9.0, 2.3)  # In inches. On paper they shrink by a fifth.
_DOTS_AN_INCH = 160
_PROCESSES = {"biomass": "log biomass", "f": "log F"}
_Drawn = Iterator[tuple[str, str, Figure]]


class Picture(NamedTuple):
    name: str
    caption: str
    png: bytes
    width: float
    """As a share of the page's."""


def as_picture(name: str, caption: str, figure: Figure) -> Picture:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=_DOTS_AN_INCH, metadata={"Software": None})
    plt.close(figure)
    return Picture(name, caption, buffer.getvalue(), min(figure.get_figwidth() / FULL[0], 1))


def overview(batch: Assessments) -> Picture:
    caption = "The runs that converged, overlaid." if batch.kind == "runs" else "The last status of each stock."
    return as_picture(batch.kind, caption, batch.plot())


def pictures(one: Assessment, tables: Tables, with_checks: bool = True) -> Iterator[Picture]:
    if isinstance(one, Depletion):
        yield as_picture("fit", "The model beside the data.", one.plot())
    elif one.fit is not None:
        for name, caption, figure in (*_results(one, tables), *(_checks(one, tables) if with_checks else ())):
            if one.status != "ok":  # It must not pass for an answer once it is pasted elsewhere.
                figure.suptitle(f"Status of the fit: {one.status.name}", color=style.RED)
            yield as_picture(name, caption, figure)


def panel(draw: Callable[[Axes, *Ts], None], *arguments: *Ts, size: tuple[float, float] = HALF) -> Figure:
    figure, (ax,) = style.sheet(1, 1, size)
    draw(ax, *arguments)
    return figure


def _grid(draw: Callable[[Axes, *Ts], None], each: list[tuple[*Ts]], legend: bool = False) -> Figure:
    """A panel for each set of arguments."""
    size = HALF if len(each) == 1 else FULL if len(each) == 2 else ROW
    figure, axes = style.sheet(len(each), min(len(each), 3), size)
    for ax, arguments in zip(axes, each, strict=True):
        draw(ax, *arguments)
    if legend:
        style.legend(axes[0])
    return figure


def _results(one: Assessment, tables: Tables) -> _Drawn:
    fit, random = one.fit, not isinstance(one.fit, ObservationErrorFit)
    draw = state_space.draw_biomass if random else fits.draw_indices
    yield "biomass", f"Biomass{' with 95% limits' * (random and bool(one.ok))}, and the indices.", panel(draw, fit)
    yield "catch", "Catches.", panel(state_space.draw_catch, fit)
    if not one.ok:
        return
    if random:
        yield "status-biomass", "Biomass over Bmsy.", panel(state_space.draw_status, fit, "b_over_bmsy")
        yield "status-f", "F over Fmsy.", panel(state_space.draw_status, fit, "f_over_fmsy")
        yield "kobe", "Kobe plot, with the chance of each quadrant.", panel(state_space.draw_kobe, fit)
    else:
        yield "status", "Biomass over Bmsy, and F over Fmsy.", panel(assessments.draw_last_status, one, fit)
        yield "kobe", "Kobe plot.", panel(assessments.draw_point_kobe, one, fit)
    yield "production", "The production curve, and the catches at each biomass.", panel(state_space.draw_curve, fit)


def _residuals(name: str, series: Mapping[str, Residuals], caption: str, ylabel: str) -> _Drawn:
    for i, (key, one) in enumerate(series.items(), 1):
        figure, axes = style.sheet(3, 3, ROW)
        figure.supylabel(style.shortened(key, 24), fontsize="medium", fontweight="bold", parse_math=False)
        checks.draw_residuals(axes, one, ylabel)
        yield f"{name}-{i}", caption.format(key), figure


def _checks(one: Assessment, tables: Tables) -> _Drawn:
    found = one.diagnostics
    if "shape_profile" in found:
        figure, axes = style.sheet(2, 2, FULL)
        assessments.draw_shape_profile(axes[0], axes[1], found["shape_profile"])
        yield "shape-profile", "The objective and the last status at each shape.", figure
    if not one.ok:
        return
    indices = {
        name: pd.DataFrame({"time": index.time, "observed": index.observed, "fitted": index.predicted})
        for name, index in one.fit.indices.items()
    }
    if indices:
        yield "indices", "Each index (points) and its fit (line).", _grid(checks.draw_index, list(indices.items()))
    if "residuals" in found:
        series = dict(sorted(found["residuals"].items(), key=lambda item: item[0] != "catch"))
        yield from _residuals("residuals", series, "One-step-ahead residuals of {}.", "Residual")
    else:
        series = {name: index._asdict() for name, index in one.fit.indices.items()}
        yield from _residuals("residuals", series, "Residuals of {}.", "log(observed / fitted)")
    series = {_PROCESSES[name]: one for name, one in found.get("process_residuals", {}).items()}
    yield from _residuals("process-residuals", series, "Process residuals of {}.", "Residual")
    if "retrospective" in found:
        figure, axes = style.sheet(2, 2, FULL)
        checks.draw_retrospective(axes, found["retrospective"])
        yield "retrospective", "Each year's status, from all the data and with the last years dropped.", figure
    if each := [(name, score, indices[name]) for name, score in found.get("hindcast", {}).items()]:
        caption = "Each index predicted from its earlier values and the catches."
        yield "hindcast", caption, _grid(checks.draw_hindcast, each, legend=True)
    priors: Any = tables["priors"].itertuples() if "priors" in tables else ()
    sample = getattr(one.fit, "_sample", None)
    draws = {label(name, list(indices)): x for name, x in sample.posterior.samples.items()} if sample else {}
    if each := [(row, draws.get(row.name)) for row in priors if row.log_sd > 0 or row.gamma_shape > 0]:
        yield (
            "priors",
            f"Each prior and its {'posterior' if sample else 'estimate'}.",
            _grid(checks.draw_prior, each, legend=True),
        )
    if (count := len(tables["correlations"])) > 1:
        size = HALF if count <= 5 else (FULL[0], min(1.5 + 0.3 * count, 9))
        caption = "Correlations of the parameters, on the log scale."
        yield "correlations", caption, panel(checks.draw_correlations, tables["correlations"], size=size)
    if found.get("influence"):
        caption = "How much the advice owes to each observation."
        yield "influence", caption, panel(checks.draw_influence, found["influence"], size=FULL)
