"""`jaxfish evaluate`: test harvest rules from a run file, with the assessment in the loop."""

import sys
from pathlib import Path

import jax

from jaxfish.advise import comparison
from jaxfish.cli.commands import Cluster, Outputs
from jaxfish.cli.community.app import ResultFlags
from jaxfish.cli.community.output import deliver
from jaxfish.core.errors import InputError
from jaxfish.io.strategies import read_strategies
from jaxfish.plot.evaluation_report import findings
from jaxfish.strategy.evaluate import evaluate as run_loops


def evaluate(file: Path, flags: dict[str, int], outputs: Outputs, cluster: Cluster) -> int:
    if file.suffix.lower() != ".toml":
        raise InputError(f'{file} is not a run file. Write one whose name ends in .toml, with data = "{file.name}".')
    plan = read_strategies(file, flags)
    outputs.check(plan.files)
    with cluster.client() as client:
        fitted = comparison.fitted(plan.runs)
        for name, one in fitted.items():
            if one.status == "bad_input":
                raise InputError(f'The run "{name}" of {file.name}: {one.warnings[0]}')
            if not one.ok:
                print(f'jaxfish: The run "{name}" of {file.name} is {one.status}. {one.warnings[0]}', file=sys.stderr)
                return 1
        key = jax.random.key(plan.seed)
        scores = run_loops(*plan.arguments(fitted), key=key, **plan.options, client=client, store=outputs.store)
    found = findings(scores, {"Seed": str(plan.seed)})
    shown = ResultFlags(out=outputs.table, report=outputs.report, figure=outputs.figure, as_json=outputs.as_json)
    return deliver(found, shown, found.tables[0].frame if found.tables else None)
