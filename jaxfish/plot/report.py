"""An assessment, many assessments or a depletion fit: as one self-contained HTML file, or as a folder of files."""

import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path

from jaxfish.advise.ages.assessment import AgeAssessment
from jaxfish.advise.assessment import Assessment, Assessments
from jaxfish.advise.comparison import Comparison
from jaxfish.advise.tables import Tables, stacked, tables
from jaxfish.core.files import require_writable
from jaxfish.plot import age_report, cells, wording
from jaxfish.plot.evaluation_report import write_evaluations as write_evaluations
from jaxfish.plot.export import File, csv_bytes, write_files
from jaxfish.plot.page import write_page
from jaxfish.plot.pictures import Picture, overview, pictures

_MOST_DRAWN = 40  # In a batch of more stocks than this, only tables are given for each.


def _pictures(one: Assessment, own: Tables, stocks: int) -> list[Picture]:
    """In a batch, the checks are drawn only for a stock that has them all."""
    if isinstance(one, AgeAssessment) and stocks <= _MOST_DRAWN:
        return list(age_report.pictures(one, own))
    return [] if stocks > _MOST_DRAWN else list(pictures(one, own, stocks == 1 or "retrospective" in one.diagnostics))


def _by_age(result: Assessment | Assessments) -> bool:
    return isinstance(result, AgeAssessment) or (isinstance(result, Comparison) and result._by_age)


def _titled(result: Assessment | Assessments) -> Assessment | Assessments:
    """Runs share a stock, so each goes by its own name."""
    if not isinstance(result, Comparison):
        return result
    return Comparison({name: dataclasses.replace(one, name=name) for name, one in result.items()})


def write_report(result: Assessment | Assessments, path: str | os.PathLike) -> None:
    require_writable(Path(path))
    many, result = isinstance(result, Assessments), _titled(result)
    ones = list(result.values()) if isinstance(result, Assessments) else [result]

    def stocks() -> Iterator[dict[str, object]]:
        for one in ones:
            own = tables(one, with_fit=len(ones) <= _MOST_DRAWN)
            yield {"one": one, "tables": own, "pictures": _pictures(one, own, len(ones))}

    write_page(
        "age_report.html" if _by_age(result) else "report.html",
        Path(path),
        many=many,
        runs=result if isinstance(result, Comparison) else None,
        ones=ones,
        stocks=stocks(),
        overview=overview(result) if isinstance(result, Assessments) else None,
        overview_table=result.to_frame() if many else None,
        wording=wording,
        printed=age_report.printed if _by_age(result) else cells.printed,
        captions=age_report.TABLES,
        only_as_files=age_report.ONLY_AS_FILES,
    )


def write_export(result: Assessment | Assessments, folder: str | os.PathLike) -> None:
    write_files(Path(folder), _files(result))


def _files(result: Assessment | Assessments) -> Iterator[File]:
    if isinstance(result, Assessments):
        each = [tables(one) for one in result.values()]
        found, drawn = stacked(result, each) | {result.kind: result.to_frame()}, [overview(result)]
        for number, ((name, one), own) in enumerate(zip(result.items(), each, strict=True), 1):
            drawn += [
                picture._replace(
                    name=f"{result.kind[:-1]}-{number}-{picture.name}", caption=f"{name}: {picture.caption}"
                )
                for picture in _pictures(one, own, len(result))
            ]
    else:
        drawn = _pictures(result, found := tables(result), 1)
    captions = age_report.TABLES if _by_age(result) else wording.TABLES
    yield from (File(f"{name}.csv", captions[name], csv_bytes(frame)) for name, frame in found.items())
    yield from (File(f"{picture.name}.png", picture.caption, picture.png) for picture in drawn)
