"""The commands and their flags. JAX loads only once a command runs."""

import dataclasses
import gc
import io
import os
import platform
import sys
from pathlib import Path
from typing import Annotated, Literal

import cyclopts
from cyclopts import App, Parameter

import jaxfish
from jaxfish.cli import flags
from jaxfish.cli.community import app as community
from jaxfish.core.errors import InputError, MissingExtra
from jaxfish.core.plain import Keywords
from jaxfish.core.runtime import cores

app = App(
    name="jaxfish",
    help="Differentiable fisheries models. Exit status: 0 for a result, 1 for a failed fit, 2 for bad input.",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
app.command(community.simulate)
app.command(community.optimize)


@Parameter(name="*", group="Reading the table")
@dataclasses.dataclass(kw_only=True)
class Reading:
    """How to read a table, where it does not show.

    Args:
        time: The column of years, days, weeks or dates.
        catch: The catch column. Repeat it to add up several.
        index: An index column. May be repeated.
        effort: The effort column.
        ignore: A column to leave out. May be repeated.
        sheet: The sheet of a workbook. May be repeated.
        decimal: The decimal mark, where 1,234 could be read either way.
        day_first: 01/02/2024 is in February.
        month_first: 01/02/2024 is in January.
    """

    time: str | None = None
    catch: list[str] | None = None
    index: list[str] | None = None
    effort: str | None = None
    ignore: list[str] | None = None
    sheet: list[str] | None = None
    decimal: Literal["point", "comma"] | None = None
    day_first: bool = False
    month_first: bool = False


def _keywords(reading: Reading | None) -> Keywords:
    given = dataclasses.asdict(reading or Reading())
    day_first, month_first = given.pop("day_first"), given.pop("month_first")
    if day_first and month_first:
        raise InputError("Give --day-first or --month-first, not both.")
    return given | {"day_first": day_first if day_first or month_first else None}


@app.command
def demo(
    *, figure: Path = Path("jaxfish-demo.png"), report: Path = Path("jaxfish-demo.html"), data: Path | None = None
) -> int:
    """Assess a simulated stock, print the estimates beside the truth, and write a figure and a report.

    Args:
        figure: Where to save the figure.
        report: Where to write the report.
        data: Also save the simulated table here, to try with `jaxfish assess`.
    """
    from jaxfish.cli import commands

    return commands.demo(figure, report, data)


@app.command
def assess(
    *files: Path,
    method: Literal["state-space", "annual-state-space", "ode", "annual"] | None = None,
    shape: str | None = None,
    initial_depletion: str | None = None,
    b: str | None = None,
    index_timing: list[str] | None = None,
    prior: list[str] | None = None,
    years: str | None = None,
    error_factor: list[str] | None = None,
    rule: list[str] | None = None,
    intervals: Literal["profile", "wald", "bootstrap"] | None = None,
    fix: list[str] | None = None,
    heavy_tails: bool = False,
    robust: list[str] | None = None,
    spin_up: float | None = None,
    steps_per_year: int | None = None,
    added_error: float | None = None,
    shared: list[str] | None = None,
    sample: bool = False,
    draws: int | None = None,
    diagnostics: Literal["full", "quick", "none"] | None = None,
    peels: int | None = None,
    advice_year: float | None = None,
    interim_catch: float | None = None,
    catch_option: list[float] | None = None,
    setting: list[str] | None = None,
    start: list[str] | None = None,
    reference_point: list[str] | None = None,
    recruitment: Literal["hockey-stick", "beverton-holt", "ricker", "constant"] | None = None,
    recruitment_years: str | None = None,
    by: str | None = None,
    reading: Reading | None = None,
    out: Path | None = None,
    save: Path | None = None,
    run_file: Path | None = None,
    store: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    report: Path | None = None,
    export: Path | None = None,
    figure: Path | None = None,
    as_json: Annotated[bool, Parameter(name="--json")] = False,
) -> int:
    """Fit a model to catches and an index, or to catch at age. Give stock status and next year's catch.

    Args:
        files: Tables with a year column, the catch, and one or more indices or effort. Or one run file, whose name
            ends in .toml. Other flags then change its base run. Or a folder of Lowestoft files, which a .cfg file
            may follow to take the place of its model.cfg.
        method: By default state-space, SPiCT's model of random biomass and F. annual-state-space is JABBA's. The
            other two have error in the index alone, in continuous time or in annual steps.
        shape: free, schaefer, fox, or a value of n. By default free for state-space, or else schaefer.
        initial_depletion: free, or the first biomass as a share of K. By default free or 1, likewise.
        b: free, or the index's exponent. By default 1.
        index_timing: How far through the year an index is taken, from 0 to 1: SHARE for all, or NAME=SHARE, which
            may be repeated. By default 0, which is 1 January.
        prior: NAME=MEDIAN,LOG_SD, such as r=0.4,0.5 or si[survey]=0.2,0.5. NAME=none removes a default, and NAME=off
            widens it as SPiCT does. May be repeated.
        years: FIRST:LAST, both included, such as 2001:2022.
        error_factor: What some standard deviations are multiplied by, such as catch[2000:2007]=2. May be repeated.
        rule: A change to the ICES rule, such as fractile=0.15. May be repeated. The names are fractile, b_fractile,
            f_fractile, trigger, ramp_from, limit and f_target.
        intervals: For ode and annual, how the 95% intervals are found. By default from the profile.
        fix: NAME=VALUE, such as sc=0.1. May be repeated. This and all up to --catch-option need a state-space method.
        heavy_tails: Give the observations errors from Student's t, so that outliers pull less.
        robust: A series, such as catch or an index's name, whose errors are SPiCT's mixture. May be repeated.
        spin_up: The years by which the model starts before the data.
        steps_per_year: By default 16.
        added_error: For annual-state-space, a fixed log standard deviation that each index has besides its own.
        shared: For annual-state-space, indices with one q or one si: q[north,south], or si[*]. May be repeated.
        draws: Sample the posterior with this many draws.
        sample: Sample the posterior, and give its medians and limits in place of the estimates.
        diagnostics: By default full for one stock, and quick with --by.
        peels: The years that the retrospective and the hindcast go back. By default 5.
        advice_year: By default the first whole year after the data.
        interim_catch: The whole catch between the last one reported and the advice year.
        catch_option: A catch to show among the options. May be repeated.
        setting: For a folder, a change to SAM's settings, such as corFlag=1 or fbarRange=2,4. Semicolons part the rows
            of a matrix. May be repeated.
        start: For a folder, where a parameter starts, such as rec_pars=13,12. Here and in --fix, names and scales are
            SAM's. May be repeated.
        reference_point: For a folder, an agreed f_msy, b_trigger or b_lim, such as b_lim=70000. May be repeated.
        recruitment: For a folder, the stock-recruit curve for the long term.
        recruitment_years: FIRST:LAST, of the recruits that this curve is fitted to.
        by: Assess each stock that this column names.
        out: Write a CSV file with a row for each stock.
        store: With --by, a folder for each finished stock. Running again resumes.
        workers: With --by, run on this many Dask processes on this machine.
        scheduler: With --by, run on the Dask cluster at this address.
        save: Write the assessment, its data and its settings as JSON, for jaxfish.load.
        run_file: Write the data and the settings as a TOML file that gives this assessment again.
        report: Write a report, as one HTML file.
        export: Write the report's tables as CSV and its figures as PNG, into this folder.
        figure: Save a figure, as PNG, PDF or SVG.
        as_json: Print JSON and nothing else.
    """
    from jaxfish.cli import commands

    columns = _keywords(reading) | {"by": by, "settings": flags.settings(setting or [])}
    options = {
        "method": method,
        "shape": shape,
        "initial_depletion": initial_depletion,
        "b": b,
        "index_timing": flags.timing(index_timing or []),
        "priors": flags.priors(prior or []),
        "years": years,
        "error_factors": flags.error_factors(error_factor or []) or None,
        "rule": flags.numbers("--rule", rule or [], "fractile=0.15") or None,
        "intervals": intervals,
        "fixed": flags.fixed(fix or []),
        "heavy_tails": heavy_tails or None,
        "robust": robust,
        "spin_up": spin_up,
        "steps_per_year": steps_per_year,
        "added_error": added_error,
        "shared": shared,
        "sample": (sample or None) if draws is None else draws,
        "interim_catch": interim_catch,
        "diagnostics": diagnostics,
        "peels": peels,
        "advice_year": advice_year,
        "catches": catch_option,
        "start": flags.lists("--start", start or [], "rec_pars=13,12") or None,
        "reference_points": flags.numbers("--reference-point", reference_point or [], "b_lim=70000") or None,
        "recruitment": recruitment,
        "recruitment_years": recruitment_years,
    }
    options = {name: value for name, value in options.items() if value is not None}
    outputs = commands.Outputs(out, figure, as_json, save, report, store, run_file, export)
    return commands.assess(files, columns, options, outputs, commands.Cluster(workers, scheduler))


@app.command
def deplete(
    file: Path,
    /,
    *,
    method: Literal["continuous", "leslie", "delury"] = "continuous",
    b: str = "1",
    natural_mortality: float = 0.0,
    step: Literal["day", "week", "month"] | None = None,
    effort_exponent: str = "1",
    pulse: list[int] | None = None,
    scan_pulse: bool = False,
    prior: list[str] | None = None,
    correction: bool = False,
    target: float | None = None,
    reading: Reading | None = None,
    report: Path | None = None,
    figure: Path | None = None,
    as_json: Annotated[bool, Parameter(name="--json")] = False,
) -> int:
    """Estimate abundance, catchability and b from one season's catch and effort.

    Args:
        file: A table with a row for each day, week or month.
        method: The full model, or a classical regression.
        b: free, or the exponent of abundance in catch per effort.
        natural_mortality: Per year.
        step: The length of a row, where dates and the header do not tell.
        effort_exponent: free, or the exponent of effort in the catch.
        pulse: A row, counted from 1, at whose start new fish enter. May be repeated.
        scan_pulse: Try one more pulse on every row, and keep the best.
        prior: NAME=MEDIAN,LOG_SD, such as natural_mortality=3,0.3. May be repeated.
        correction: Ricker's half-step correction, for a regression.
        target: An escapement to leave. Gives the effort that remains.
        report: Write a report, as one HTML file.
        figure: Save a figure, as PNG, PDF or SVG.
        as_json: Print JSON and nothing else.
    """
    from jaxfish.cli import commands

    columns = _keywords(reading) | {"step": step}
    options = {
        "method": method,
        "b": b,
        "natural_mortality": natural_mortality,
        "effort_exponent": effort_exponent,
        "pulses": pulse or [],
        "scan_pulse": scan_pulse,
        "priors": flags.priors(prior or []),
        "correction": correction,
        "target": target,
    }
    return commands.deplete(file, columns, options, commands.Outputs(None, figure, as_json, None, report))


@app.command
def read(
    *files: Path,
    by: str | None = None,
    name: str | None = None,
    setting: list[str] | None = None,
    reading: Reading | None = None,
    as_json: Annotated[bool, Parameter(name="--json")] = False,
) -> int:
    """Show how tables, or a saved mizer model, are understood.

    Args:
        files: Tables with a year column, the catch, and any indices or effort. Or one .rds, .rda or .RData file. Or
            a folder of Lowestoft files.
        setting: For a folder, a change to SAM's settings, as for assess.
        by: Show each stock that this column names.
        name: Which model, where an R file holds several.
        as_json: Print JSON and nothing else.
    """
    columns = _keywords(reading) | {"by": by, "settings": flags.settings(setting or [])}
    if name or any(file.suffix.lower() in community.SAVED_BY_R for file in files):
        from jaxfish.cli.community import read as command

        return command.read(files, columns, name, as_json)
    from jaxfish.cli import commands

    return commands.read(files, columns, as_json)


@app.command
def sweep(
    scenarios: Path,
    /,
    *,
    out: Path,
    chunk_size: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> int:
    """Run a grid of stocks and fisheries from a TOML file. Running again resumes.

    Args:
        scenarios: The file. It is data, and never runs code.
        out: A folder for the finished chunks, and for results.csv.
        chunk_size: The runs computed together.
        workers: Run on this many Dask processes on this machine.
        scheduler: Run on the Dask cluster at this address.
    """
    from jaxfish.cli import commands

    return commands.sweep(scenarios, out, chunk_size, commands.Cluster(workers, scheduler))


@app.command
def evaluate(
    runs: Path,
    /,
    *,
    years: int | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    report: Path | None = None,
    out: Path | None = None,
    figure: Path | None = None,
    store: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    as_json: Annotated[bool, Parameter(name="--json")] = False,
) -> int:
    """Test harvest rules on one or more truths, with the assessment run again in every year.

    Args:
        runs: A run file, as for assess. It may also have the tables evaluate, rules and truths.
        years: The length of each run. By default the file's, or 20.
        replicates: By default the file's, or 100.
        seed: Of the random numbers. By default the file's, or 0.
        report: Write a report, as one HTML file.
        out: Write a CSV file with a row for each truth, rule and period.
        figure: Save the plot of catch against risk, as PNG, PDF or SVG.
        store: A folder for the finished replicates. Running again resumes.
        workers: Run on this many Dask processes on this machine.
        scheduler: Run on the Dask cluster at this address.
        as_json: Print JSON and nothing else.
    """
    from jaxfish.cli import commands
    from jaxfish.cli import evaluate as command

    given = {"years": years, "replicates": replicates, "seed": seed}
    outputs = commands.Outputs(out, figure, as_json, report=report, store=store)
    changes = {name: value for name, value in given.items() if value is not None}
    return command.evaluate(runs, changes, outputs, commands.Cluster(workers, scheduler))


@app.command
def info() -> int:
    """Show the versions, the devices, the precision and the cache of compiled programs."""
    import jax

    from jaxfish.core import cache

    folder = cache.folder()
    files = [file.stat().st_size for file in folder.glob("[!.]*")] if folder else []
    print(f"jaxfish {jaxfish.__version__}, JAX {jax.__version__}, Python {platform.python_version()}")
    print(f"Devices: {', '.join(f'{one.platform}:{one.id} ({one.device_kind})' for one in jax.local_devices())}")
    print(f"Cores: {cores()}")
    print(f"Precision: {jax.numpy.result_type(float)}")
    print(f"Cache: {folder}, {len(files)} files, {sum(files) / 1e6:.0f} MB" if folder else "Cache: none")
    return 0


def run(arguments: list[str]) -> int:
    """Run a command, and return its exit status."""
    try:
        return app(arguments, exit_on_error=False) or 0
    except cyclopts.CycloptsError:
        return 2
    except (InputError, MissingExtra) as error:
        message = str(error)
    except BrokenPipeError:
        raise
    except OSError as error:
        message = f"Cannot use {error.filename or 'a file'}: {error.strerror or error}."
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "out of memory" not in str(error).lower():  # XLA has no class for it.
            raise
        message = "This job needs more memory than there is. Make it smaller, or use a larger machine."
    print(f"jaxfish: {message}", file=sys.stderr)
    return 2


def main() -> None:
    os.environ.setdefault("EQX_ON_ERROR", "nan")  # Its default adds host callbacks, which cannot be cached.
    os.environ.setdefault("MPLBACKEND", "agg")
    gc.set_threshold(200_000)  # Importing and tracing make many objects and little garbage.
    sys.stdout = sys.stdout or open(os.devnull, "w")  # noqa: SIM115  (it is None if the caller closed it)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may have letters that the terminal lacks.
    try:
        status = run(sys.argv[1:])
        sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 0 if isinstance(error, BrokenPipeError) else 2  # The reader, such as `head`, has seen enough.
        if status:
            print(f"jaxfish: Cannot print the result: {error.strerror}.", file=sys.stderr)
    except KeyboardInterrupt:
        os._exit(130)  # All that was finished is on disk, and what still runs is not waited for.
    gc.freeze()  # Spares a last collection on the way out.
    sys.exit(status)
