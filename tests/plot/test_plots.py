import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxfish as jf

from outside import TwoStages
from support import CATCH, YEARS, biomass_path, noisy

STOCK = jf.SurplusProduction(125, 1000)
SIZED = jf.SizeStructured("beverton-holt")
HOSTILE = r"$\notmaths{$"
DATA = jf.Observations(YEARS, CATCH, {HOSTILE: noisy(biomass_path(CATCH, 100, 1000), 0.1)}, name=HOSTILE)
FLAT = jf.Observations(YEARS, CATCH, np.ones(len(YEARS)))

RESULTS = {
    "trajectory": lambda: jf.simulate(STOCK, jf.ConstantCatch(200), years=20),
    "trajectory by species": lambda: jf.simulate(TwoStages(), jf.ConstantF(0.1), years=5),
    "equilibrium": lambda: jf.equilibrium(STOCK, jf.ConstantF(0.1)),
    "equilibrium by size": lambda: jf.equilibrium(TwoStages(), jf.ConstantF(0.1)),
    "trajectory of a size stock": lambda: jf.simulate(SIZED, jf.OpenAccess(0.001), years=20),
    "collapsed size stock": lambda: jf.equilibrium(SIZED, jf.ConstantF(5.0)),
    "stock and recruits": lambda: jf.sizes.stock_recruit(SIZED, [0, 0.1, 0.2]),
    "cohort": lambda: jf.sizes.cohort(SIZED),
    "peak harvest": lambda: jf.sizes.peak_harvest(SIZED),
    "per recruit": lambda: jf.sizes.per_recruit(SIZED, jf.KnifeEdge(500)),
    "yield surface": lambda: jf.sizes.yield_surface(SIZED, np.linspace(0, 2, 20), np.linspace(0, 10, 20)),
    "grid error": lambda: jf.sizes.grid_error(lambda stock: jf.simulate(stock, jf.ConstantF(0.1), years=1), SIZED),
    "season": lambda: jf.seasons.season(jf.SeasonalStock(1, 0.2, 1, 0.5), jf.ConstantCatch(1.5)),
    "transition": lambda: jf.economics.transition(STOCK, 0.1, 0.3),
    "optimum": lambda: jf.optimize(STOCK, jf.ConstantF(0.1), free="f"),
    "trade-off": lambda: jf.trade_off(STOCK, jf.ConstantF(0.1), free="f", over="min_biomass", values=[0.5, 0.7]),
    "evaluation": lambda: jf.evaluate(STOCK, jf.ConstantF(0.2), years=9, key=jax.random.key(0), process_error=0.1),
    "evaluations": lambda: jf.evaluate(STOCK, {HOSTILE: jf.ConstantF(0.2)}, years=9, key=jax.random.key(0)),
    "observations": lambda: DATA,
    "fit": lambda: jf.assess(DATA, method="annual").fit,
    "assessment": lambda: jf.assess(DATA, method="annual", shape="free"),
    "failed assessment": lambda: jf.assess(FLAT, method="annual"),
    "assessments": lambda: jf.assess({"a": DATA, "b": FLAT}, method="annual"),
}


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_has_a_status_a_repr_a_table_and_a_labelled_figure(name):
    result, settings = RESULTS[name](), dict(plt.rcParams)
    assert repr(result).startswith(f"{type(result).__name__}(") and len(repr(result)) < 1500
    assert np.array_equal(result.ok, result.status.ok)
    assert len(result.to_frame()) > 0
    figure = result.plot()
    figure.canvas.draw()
    axes = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    assert all(ax.get_ylabel() and ax.has_data() for ax in axes) and axes[-1].get_xlabel()
    assert dict(plt.rcParams) == settings
    if not np.any(result.ok):
        assert result.status.name in figure.get_suptitle()
    plt.close(figure)


def test_a_trajectory_draws_its_own_numbers():
    run = RESULTS["trajectory"]()
    np.testing.assert_array_equal(run.plot().axes[0].lines[0].get_ydata(), run.biomass)
    plt.close("all")


def test_a_figure_goes_into_the_axes_given_and_a_result_is_a_table_in_jupyter():
    figure, (left, right) = plt.subplots(1, 2)
    assert RESULTS["equilibrium"]().plot(ax=left) is RESULTS["trajectory"]().plot(ax=right) is figure
    assert left.has_data() and len(figure.axes) == 4
    with pytest.raises(jf.InputError, match="or 3"):
        RESULTS["trajectory"]().plot(ax=figure.axes[:2])
    assert "<th>yield_rate</th>" in RESULTS["equilibrium"]()._repr_html_()
    plt.close("all")
