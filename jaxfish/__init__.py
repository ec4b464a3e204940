"""Differentiable fisheries models on JAX: a stock, a fishery, and a verb.

The names here are the public ones. They load on first use, so `jaxfish --help` does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxfish.core import runtime as _runtime  # noqa: F401

if TYPE_CHECKING:
    from jaxfish.batch.members import Scenarios as Scenarios
    from jaxfish.batch.sweep import sweep as sweep
    from jaxfish.core.domains import nonnegative as nonnegative
    from jaxfish.core.domains import positive as positive
    from jaxfish.core.domains import real as real
    from jaxfish.core.domains import share as share
    from jaxfish.core.errors import InputError as InputError
    from jaxfish.core.interfaces import Fishery as Fishery
    from jaxfish.core.interfaces import Stock as Stock
    from jaxfish.core.interfaces import View as View
    from jaxfish.core.observations import Index as Index
    from jaxfish.core.observations import Observations as Observations
    from jaxfish.core.results import Equilibrium as Equilibrium
    from jaxfish.core.results import Trajectory as Trajectory
    from jaxfish.core.rules import Rule as Rule
    from jaxfish.core.selectivity import Gillnet as Gillnet
    from jaxfish.core.selectivity import KnifeEdge as KnifeEdge
    from jaxfish.core.selectivity import Logistic as Logistic
    from jaxfish.core.status import Status as Status
    from jaxfish.estimate.fit import fit as fit
    from jaxfish.estimate.result import Fit as Fit
    from jaxfish.fisheries.balanced import Balanced as Balanced
    from jaxfish.fisheries.constant import ConstantCatch as ConstantCatch
    from jaxfish.fisheries.constant import ConstantEffort as ConstantEffort
    from jaxfish.fisheries.constant import ConstantF as ConstantF
    from jaxfish.fisheries.fishers import Fishers as Fishers
    from jaxfish.fisheries.open_access import OpenAccess as OpenAccess
    from jaxfish.fisheries.prices import Cost as Cost
    from jaxfish.fisheries.prices import Price as Price
    from jaxfish.fisheries.rules import Capped as Capped
    from jaxfish.fisheries.rules import FollowIndex as FollowIndex
    from jaxfish.fisheries.rules import HockeyStick as HockeyStick
    from jaxfish.fisheries.series import CatchSeries as CatchSeries
    from jaxfish.fisheries.series import EffortSeries as EffortSeries
    from jaxfish.fisheries.series import FSeries as FSeries
    from jaxfish.io.example import example as example
    from jaxfish.io.read import read as read
    from jaxfish.io.saved import load as load
    from jaxfish.manage.assess import assess as assess
    from jaxfish.manage.assessment import Assessment as Assessment
    from jaxfish.manage.cohort import cohort as cohort
    from jaxfish.manage.cohort import peak_harvest as peak_harvest
    from jaxfish.manage.deplete import deplete as deplete
    from jaxfish.manage.economics import economic_optimum as economic_optimum
    from jaxfish.manage.evaluate import evaluate as evaluate
    from jaxfish.manage.evaluation import Evaluation as Evaluation
    from jaxfish.manage.grid_error import grid_error as grid_error
    from jaxfish.manage.optimize import optimize as optimize
    from jaxfish.manage.optimum import Optimum as Optimum
    from jaxfish.manage.per_recruit import per_recruit as per_recruit
    from jaxfish.manage.per_recruit import yield_surface as yield_surface
    from jaxfish.manage.planning import baranov_bias as baranov_bias
    from jaxfish.manage.planning import plan_season as plan_season
    from jaxfish.manage.refitted import Refitted as Refitted
    from jaxfish.manage.stock_recruit import stock_recruit as stock_recruit
    from jaxfish.manage.trade_off import trade_off as trade_off
    from jaxfish.manage.tune import tune as tune
    from jaxfish.solve.equilibrium import equilibrium as equilibrium
    from jaxfish.solve.season import season as season
    from jaxfish.solve.simulate import simulate as simulate
    from jaxfish.solve.transition import transition as transition
    from jaxfish.stocks.community import Community as Community
    from jaxfish.stocks.food_chain import FoodChain as FoodChain
    from jaxfish.stocks.seasonal import SeasonalStock as SeasonalStock
    from jaxfish.stocks.size.recruitment import BevertonHolt as BevertonHolt
    from jaxfish.stocks.size.recruitment import Ricker as Ricker
    from jaxfish.stocks.size_spectrum import SizeSpectrum as SizeSpectrum
    from jaxfish.stocks.size_structured import SizeStructured as SizeStructured
    from jaxfish.stocks.surplus_production import SurplusProduction as SurplusProduction

_HOMES = {
    "Scenarios": "batch.members",
    "sweep": "batch.sweep",
    "nonnegative": "core.domains",
    "positive": "core.domains",
    "real": "core.domains",
    "share": "core.domains",
    "InputError": "core.errors",
    "Fishery": "core.interfaces",
    "Stock": "core.interfaces",
    "View": "core.interfaces",
    "Index": "core.observations",
    "Observations": "core.observations",
    "Equilibrium": "core.results",
    "Trajectory": "core.results",
    "Rule": "core.rules",
    "Gillnet": "core.selectivity",
    "KnifeEdge": "core.selectivity",
    "Logistic": "core.selectivity",
    "Status": "core.status",
    "fit": "estimate.fit",
    "Fit": "estimate.result",
    "Balanced": "fisheries.balanced",
    "ConstantCatch": "fisheries.constant",
    "ConstantEffort": "fisheries.constant",
    "ConstantF": "fisheries.constant",
    "Fishers": "fisheries.fishers",
    "OpenAccess": "fisheries.open_access",
    "Cost": "fisheries.prices",
    "Price": "fisheries.prices",
    "Capped": "fisheries.rules",
    "FollowIndex": "fisheries.rules",
    "HockeyStick": "fisheries.rules",
    "CatchSeries": "fisheries.series",
    "EffortSeries": "fisheries.series",
    "FSeries": "fisheries.series",
    "example": "io.example",
    "read": "io.read",
    "load": "io.saved",
    "assess": "manage.assess",
    "Assessment": "manage.assessment",
    "cohort": "manage.cohort",
    "peak_harvest": "manage.cohort",
    "deplete": "manage.deplete",
    "economic_optimum": "manage.economics",
    "evaluate": "manage.evaluate",
    "Evaluation": "manage.evaluation",
    "grid_error": "manage.grid_error",
    "optimize": "manage.optimize",
    "Optimum": "manage.optimum",
    "per_recruit": "manage.per_recruit",
    "yield_surface": "manage.per_recruit",
    "baranov_bias": "manage.planning",
    "plan_season": "manage.planning",
    "Refitted": "manage.refitted",
    "stock_recruit": "manage.stock_recruit",
    "trade_off": "manage.trade_off",
    "tune": "manage.tune",
    "equilibrium": "solve.equilibrium",
    "season": "solve.season",
    "simulate": "solve.simulate",
    "transition": "solve.transition",
    "Community": "stocks.community",
    "FoodChain": "stocks.food_chain",
    "SeasonalStock": "stocks.seasonal",
    "BevertonHolt": "stocks.size.recruitment",
    "Ricker": "stocks.size.recruitment",
    "SizeSpectrum": "stocks.size_spectrum",
    "SizeStructured": "stocks.size_structured",
    "SurplusProduction": "stocks.surplus_production",
}

__all__ = sorted(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
