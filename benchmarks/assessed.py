"""A management strategy evaluation with the assessment in the loop, from the default fits of hake and North Sea cod.

A fit alone is `assess(..., diagnostics="none")`, from one cold start, on the data of 50 random years and replicates of
the same loop. Times of single fits are those of one core, so the loop's time is multiplied by its cores. Those data
are also assessed from three cold starts, to see whether the advice is the loop's quota. For cod there are 10 of them.
"""

import jax
import numpy as np
import spict
from common import data_file, peak_memory, timed

import jaxfish as jf
from jaxfish.core.runtime import cores

RULE, KEY = jf.rules.Assessed(), jax.random.key(0)


def loop(name, truth, replicates, samples, few):
    """Print the figures, and return the sampled data and the seconds of one core for a refit."""
    _, first = timed(lambda: jf.evaluate(truth, RULE, years=20, replicates=few, key=KEY))
    _, again = timed(lambda: jf.evaluate(truth, RULE, years=20, replicates=few, key=KEY))
    scored, seconds = timed(lambda: jf.evaluate(truth, RULE, years=20, replicates=replicates, key=KEY))
    print(
        f"{name}, {replicates} replicates of 20 years: {seconds:.0f} s ({first - again:.0f} s to compile), "
        f"{peak_memory():.1f} GB at most so far; {scored.failed:.2%} of {scored.assessments} assessments failed"
    )
    cases = np.random.default_rng(0).integers(scored.quota.shape, size=(samples, 2))
    data, gaps, alone = [scored.observations(*case) for case in cases], [], []
    for year, replicate in cases:
        quota, cold = float(scored.quota[year, replicate]), scored.assessment(year, replicate).advice["catch"]
        gaps.append(0.0 if cold == quota else np.inf if not cold or not quota else abs(cold / quota - 1))
        alone.append(timed(lambda at=(year, replicate): scored.assessment(*at, diagnostics="none").objective)[1])
    refit = seconds * cores() / scored.assessments
    ratio = refit / np.mean(alone)
    print(f"  a refit takes {1e3 * refit:.1f} ms, and a fit alone {1e3 * np.mean(alone):.0f} ms: ratio {ratio:.2f}")
    print(
        f"  a cold assessment gives the quota within 1% in {np.sum(np.array(gaps) < 0.01)} of {samples}; "
        f"the median gap is {np.median(gaps):.0e}, and the largest {max(gaps):.1e}",
        flush=True,
    )
    return data, refit


def polacheck(name, **settings):
    return jf.assess(jf.read(data_file(f"series/polacheck_{name}.csv")), diagnostics="quick", **settings)


data, refit = loop("hake", polacheck("hake"), 1000, 50, few=4)
if spict.available():
    theirs = np.mean([one.seconds for one in spict.fit_times(data[:10], reportmode=1)])
    print(f"  SPiCT with reportmode=1, on 10 of them: {theirs:.2f} s a fit, or {theirs / refit:.0f} refits")
else:
    print("  SPiCT is not installed, so it was not timed")
loop("cod", jf.assess(data_file("ages/nscod"), diagnostics="none"), 100, 10, few=1)
for name in ("albacore", "hake", "lobster"):
    scored = jf.evaluate(polacheck(name, shape=2), RULE, years=20, replicates=100, key=KEY)
    print(f"{name} with n fixed at 2: {scored.failed:.2%} of {scored.assessments} assessments failed", flush=True)
