"""What each command does."""

import collections
import contextlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import jaxfish as jf
from jaxfish.advise import comparison
from jaxfish.advise.assessment import Assessment, Assessments
from jaxfish.batch.store import MANIFEST
from jaxfish.batch.workers import local_cluster
from jaxfish.cli import text
from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.errors import InputError, extra
from jaxfish.core.files import is_same, require_distinct, require_writable, whole
from jaxfish.core.limits import checked_count
from jaxfish.core.observations import Observations
from jaxfish.core.plain import Json, Keywords
from jaxfish.io import example
from jaxfish.io.write import Cell, write_csv, write_rows

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.figure import Figure

_FIGURE_TYPES = (".png", ".pdf", ".svg")


class Outputs(NamedTuple):
    table: Path | None
    figure: Path | None
    as_json: bool
    saved: Path | None = None
    report: Path | None = None
    store: Path | None = None
    run_file: Path | None = None
    export: Path | None = None

    def check(self, inputs: Sequence[Path], table_flag: str = "--out") -> None:
        """Refuse, before any work, whatever could not be written or would replace something else."""
        table, figure, _, saved, report, store, run_file, export = self
        flags = {table_flag: table, "--save": saved, "--report": report, "--figure": figure, "--store": store}
        flags |= {"--run-file": run_file, "--export": export}
        require_distinct(paths := {flag: path for flag, path in flags.items() if path})
        paths.pop("--store", None)
        if paths.pop("--export", None) and export:
            from jaxfish.plot.export import require_room

            require_room(export, [*inputs, *paths.values()], store)
        for flag, path in paths.items():
            require_writable(path, inputs)
            if is_same(path, Path("/dev/stdout")):
                raise InputError(f"{flag} {path} is also where the printed text goes. Give each its own path.")
            real = path.resolve()
            if store and real in Path(os.path.realpath(store)).parents:
                raise InputError(f"{flag} {path} is the folder that --store {store} goes in. Choose another name.")
            if store and is_same(real.parent, store) and (real.name == MANIFEST or real.match("stock-*.json")):
                raise InputError(f"{flag} {path} is one of the files of --store {store}. Choose another name.")
        if run_file and run_file.suffix.lower() != ".toml":
            raise InputError(f"--run-file is {run_file}. End its name with .toml.")
        if report and report.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--report is {report}. End its name with .html.")
        if table and table.suffix.lower() in (".xlsx", ".xls", ".json", ".html", *_FIGURE_TYPES):
            raise InputError(f"{table} would hold CSV text. End its name with .csv.")
        if figure and figure.suffix.lower() not in _FIGURE_TYPES:
            raise InputError(f"--figure is {figure}. End its name with one of {', '.join(_FIGURE_TYPES)}.")


class Cluster(NamedTuple):
    workers: int | None
    scheduler: str | None

    def client(self) -> "contextlib.AbstractContextManager[Client | None]":
        workers, scheduler = self
        if scheduler is None:
            count = None if workers is None else checked_count("workers", workers, "--workers")
            return local_cluster(count) if count else contextlib.nullcontext()
        if workers is not None:
            raise InputError("Give --workers or --scheduler, not both.")
        if not scheduler.strip():  # Dask would start a cluster of its own.
            raise InputError("--scheduler is blank. Give the address that the scheduler printed.")
        try:
            return extra("distributed", "cluster").Client(scheduler, timeout=20)
        except (OSError, ValueError, TypeError, OverflowError) as error:
            raise InputError(f"Cannot reach the cluster: {error}. Check --scheduler.") from None


def _save(figure: "Figure", path: Path) -> None:
    with whole(path) as temporary:
        figure.savefig(temporary, dpi=130)


def assess(files: Sequence[Path], columns: Keywords, options: Keywords, outputs: Outputs, cluster: Cluster) -> int:
    outputs.check(files)
    from_runs = any(file.suffix.lower() == ".toml" for file in files)
    result: Any = (_runs if from_runs else _tables)(files, columns, options, outputs, cluster)
    single = isinstance(result, Assessment)
    batch = Assessments({result.name: result}) if single else result
    if outputs.export:  # First, while a folder that was empty still is.
        result.export(outputs.export)
    if outputs.table:
        write_csv(outputs.table, batch.rows())
    if outputs.saved:
        result.save(outputs.saved)
    if outputs.run_file:
        result.write_run_file(outputs.run_file)
    if outputs.report:
        result.report(outputs.report)
    if outputs.figure:
        _save(result.plot(), outputs.figure)
    if outputs.as_json:
        print(json.dumps([one.to_dict() for one in batch.values()] if columns["by"] else result.to_dict(), indent=2))
    else:
        words = text.assessment if single else text.runs
        print(text.assessments(batch, listed=not outputs.table) if columns["by"] else words(result))
        written = outputs.table, outputs.saved, outputs.run_file, outputs.report, outputs.figure, outputs.export
        for path in filter(None, written):
            print(f"Wrote {path}")
    return 0 if columns["by"] or batch.ok.any() else 1


def _tables(
    files: Sequence[Path], columns: Keywords, options: Keywords, outputs: Outputs, cluster: Cluster
) -> Assessment | Assessments:
    if columns["by"] and (flag := "--save" if outputs.saved else outputs.run_file and "--run-file"):
        raise InputError(f"{flag} holds one stock, and --by gives many. Leave {flag} out: a --store keeps each stock.")
    if cluster != (None, None) and any(file.is_dir() for file in files):
        raise InputError("A folder holds one stock, and a cluster is for many. Leave out --workers and --scheduler.")
    if columns["by"] is None and cluster != (None, None):
        raise InputError("A cluster is for many stocks. Name their column with --by.")
    data = jf.read(*files, **columns)
    if isinstance(data, CatchAtAge):
        outputs.check(list(map(Path, data.files)))
        return jf.assess(data, **options, store=outputs.store)
    options = {"b": "1", **options}  # A store knows its settings by their spelling, and older ones have this default.
    with cluster.client() as client:
        return jf.assess(data, **options, client=client, store=outputs.store)


def _runs(
    files: Sequence[Path], columns: Keywords, options: Keywords, outputs: Outputs, cluster: Cluster
) -> Assessment | comparison.Comparison:
    """A file of one run gives what the same flags would."""
    from jaxfish.io.runs import read_runs

    if len(files) > 1:
        raise InputError("A run file names its own data. Give it alone.")
    if columns["by"] or outputs.store or cluster != (None, None):
        raise InputError("A run file is for one stock. Leave out --by, --store, --workers and --scheduler.")
    runs, sources = read_runs(files[0], {name: value for name, value in columns.items() if value is not None} | options)
    outputs.check(sources)
    if len(runs) > 1 and (outputs.saved or outputs.run_file):
        raise InputError(f"--save and --run-file hold one run, and {files[0]} has {len(runs)}. Try --export or --json.")
    result = comparison.fitted(runs)
    if all(one.status == "bad_input" for one in result.values()):
        raise InputError(f"{files[0].name}: {result['base'].warnings[0]}")
    return result if len(runs) > 1 else result["base"]


def deplete(file: Path, columns: Keywords, options: Keywords, outputs: Outputs) -> int:
    outputs.check([file])
    data: Any = jf.read(file, **columns)
    result = jf.deplete(data, **options)
    if outputs.report:
        result.report(outputs.report)
    if outputs.figure:
        _save(result.plot(), outputs.figure)
    print(json.dumps(result.to_dict(), indent=2) if outputs.as_json else text.depletion(result, data.notes))
    return 0 if result.ok else 1


def _understood(data: Observations) -> dict[str, Json]:
    def series(time: np.ndarray, value: np.ndarray) -> dict[str, list[float]]:
        return {"time": time[~np.isnan(value)].tolist(), "value": value[~np.isnan(value)].tolist()}

    return {
        "catch": series(data.time, data.catch),
        "indices": {name: series(index.time, index.value) for name, index in data.indices.items()},
        "effort": None if data.effort is None else series(data.time, data.effort),
        "notes": [*data.notes, *data.warnings],
    }


def _understood_ages(data: CatchAtAge) -> Mapping[str, Json]:
    about = {"years": data.years.tolist(), "ages": data.ages.tolist()}
    return about | data.to_dict() | {"notes": [*data.notes, *data.warnings]}


def read(files: Sequence[Path], columns: Keywords, as_json: bool) -> int:
    found: Any = jf.read(*files, **columns)
    if isinstance(found, CatchAtAge):
        print(json.dumps(_understood_ages(found), indent=2) if as_json else text.catch_at_age(found))
        return 0
    stocks = found if columns["by"] else {"": found}
    if as_json:
        each = [
            {"stock": name} | ({"error": str(data)} if isinstance(data, InputError) else _understood(data))
            for name, data in stocks.items()
        ]
        print(json.dumps(each if columns["by"] else _understood(found), indent=2))
        return 0
    for name, data in stocks.items():
        if isinstance(data, InputError):
            print(f"{name}: {data}\n")
            continue
        table = data.to_frame().to_string(index=False, na_rep="", float_format="{:.8g}".format)
        print("\n".join([*filter(None, [name]), *data.notes, *data.warnings, "", table, ""]))
    return 0


def demo(figure: Path, report: Path, table: Path | None) -> int:
    Outputs(table, figure, False, None, report).check((), "--data")
    data, stock = example.example(), example.true_stock()
    print(
        "Assessing a simulated stock. The first run compiles for half a minute, and later ones reuse that.\n",
        flush=True,
    )
    result = jf.assess(data)
    run = jf.simulate(stock, jf.CatchSeries(data.catch), years=len(data.catch), save_every=1 / 16)
    truth = {name: getattr(stock, name) for name in ("msy", "k", "n", "r", "b_msy", "f_msy")} | {
        "q": stock.catchability,
        "b_over_bmsy": run.biomass[-2] / stock.b_msy,
        "f_over_fmsy": run.mortality[-2] / stock.f_msy,
    }
    print(text.assessment(result, {name: float(value) for name, value in truth.items()}))
    _save(result.plot(), figure)
    result.report(report)
    print(f"Wrote {figure} and {report}")
    if table:
        with whole(table) as temporary:
            temporary.write_bytes(example.FILE.read_bytes())
        print(f"Wrote {table}")
    return 0 if result.ok else 1


def sweep(scenarios: Path, out: Path, chunk_size: int | None, cluster: Cluster) -> int:
    from jaxfish.io.scenarios import read_scenarios

    plan = read_scenarios(scenarios)
    if out.is_dir():
        require_writable(out / "results.csv", [scenarios])
    with cluster.client() as client:
        swept = jf.sweep(*plan, store=out, lazy=True, chunk_size=chunk_size, client=client)
    statuses = collections.Counter()

    def rows() -> Iterator[tuple[Cell, ...]]:
        for frame in swept.frames():
            statuses.update(frame["status"])
            yield from frame.itertuples(index=False)

    write_rows(out / "results.csv", next(swept.frames()).columns, rows())
    print(f"{statuses.total()} runs: {', '.join(f'{count} {name}' for name, count in statuses.most_common())}")
    print(f"Wrote {out / 'results.csv'}")
    return 0
