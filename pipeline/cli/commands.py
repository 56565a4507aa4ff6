"""The `cellgrade` command. Each subcommand is a thin call to a function, imported when it runs.

Exit status: 0 all was read; 1 some inputs were rejected and the rest written; 2 nothing was done.
"""

from __future__ import annotations

import atexit
import gc
import sys
import traceback
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from cellgrade.pipeline.cli.reading_options import with_reading_options
from cellgrade.pipeline.outputs.terminal import counted, progress_bar, show_messages, show_table
from cellgrade.pipeline.version import VERSION
from cellgrade.readers.errors import CellgradeError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

_ALL_READ, _SOME_REJECTED, _NOTHING_DONE = 0, 1, 2
_Inputs = Annotated[list[Path], Argument(help="Test files, or folders of them.", readable=False)]
_Cells = Annotated[
    list[Path] | None, Option(help="A cells file: what the test files do not say. May be repeated.")
]
_Model = Annotated[str | None, Option(help="A grader's name, folder or MLflow URI.")]
_Out = Annotated[Path | None, Option(help="A .csv, .parquet or .xlsx file.")]
_Report = Annotated[Path | None, Option(help="Also write this HTML page.")]
_Threshold = Annotated[float | None, Option(help="The SOH from which to repurpose, such as 0.8.")]
_Columns = Annotated[
    list[str] | None, Option(help="The headings of a table's inputs, with commas between.")
]
_SelfDischarge = Annotated[
    float | None, Option(help="Quarantine a cell that loses more mV a day than this in storage.")
]
_KINDS = (
    "pulse, two-step, any-pulse, table, cycle, cycle-summary, partial-ic, relaxation, eis, "
    "rpt-pulse, capacity-pulse or load-step."
)


def _exit(usable: int, rejected: int) -> None:
    if not rejected:
        raise typer.Exit(_ALL_READ)
    raise typer.Exit(_SOME_REJECTED if usable else _NOTHING_DONE)


@app.callback(invoke_without_command=True)
def _options(version: Annotated[bool, Option("--version", help="Print it.")] = False) -> None:
    """Grade retired lithium-ion cells from a few minutes of test data."""
    show_messages()
    if version:
        print(f"cellgrade {VERSION}")


def _tally(decisions: dict[str, int], unit: str) -> str:
    total = sum(decisions.values())
    listed = ", ".join(f"{count} {decision}" for decision, count in sorted(decisions.items()))
    return f"{counted(total, unit)}: {listed}"


@app.command("sort")
@with_reading_options
def _sort(
    inputs: _Inputs,
    hints: Any,
    out: _Out = None,
    cells: _Cells = None,
    model: Annotated[str | None, Option(help="A grader that may fit, to save tests.")] = None,
    kind: Annotated[str | None, Option(help=f"The short test: {_KINDS}")] = None,
    count: Annotated[int | None, Option("--next", help="The most cells to test next.")] = None,
    threshold: _Threshold = None,
    wrong_repurpose: Annotated[
        float, Option(help="Highest expected share of repurposed cells under the threshold.")
    ] = 0.02,
    wrong_recycle: Annotated[
        float, Option(help="Highest expected share of recycled cells over it.")
    ] = 0.05,
    report: _Report = None,
    test_hours: Annotated[float, Option(help="How long a capacity test takes.")] = 4.0,
    columns: _Columns = None,
    max_self_discharge: _SelfDischarge = None,
) -> None:
    """Sort a lot of any type: verdicts so far, and the cells to give a capacity test next."""
    from cellgrade.pipeline.sort import sort

    with progress_bar("files") as progress:
        sorting = sort(
            inputs,
            out=out,
            cells=cells,
            model=model,
            kind=kind,
            next=count,
            threshold=threshold,
            wrong_repurpose=wrong_repurpose,
            wrong_recycle=wrong_recycle,
            report=report,
            test_hours=test_hours,
            max_self_discharge=max_self_discharge,
            columns=columns,
            hints=hints,
            progress=progress,
        )
    grades, sheet = sorting.grades, sorting.next_sheet
    if out is None:
        show_table(grades[["cell_id", "soh", "soh_low", "soh_high", "decision", "basis", "reason"]])
    print(f"{_tally(sorting.decisions, 'cell')}\n{sorting.summary}")
    if sorting.next_cells:
        names = (name if name.isprintable() else repr(name) for name in sorting.next_cells)
        print(f"test next: {', '.join(names)}")
    for path in filter(None, (out, report)):
        print(f"wrote {path}")
    if sheet:
        print(f"write their capacities in {sheet}, and run the same command again")
    _exit(len(grades) - sorting.decisions.get("rejected", 0), sorting.rejected_inputs)


@app.command("grade")
@with_reading_options
def _grade(
    inputs: _Inputs,
    hints: Any,
    model: _Model = None,
    out: _Out = None,
    per_test: Annotated[bool, Option("--per-test", help="One row a test, not a cell.")] = False,
    cells: _Cells = None,
    threshold: _Threshold = None,
    repurpose_risk: Annotated[
        float | None, Option(help="Accepted chance that a repurposed cell is under the threshold.")
    ] = None,
    recycle_risk: Annotated[
        float | None, Option(help="Accepted chance that a recycled cell is over it.")
    ] = None,
    report: _Report = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    allow_drift: Annotated[
        bool, Option("--allow-drift", help="Keep the verdicts of a batch that has drifted.")
    ] = False,
    max_self_discharge: _SelfDischarge = None,
    curves: Annotated[
        Path | None, Option(help="Also write each cell's rested voltage against its charge.")
    ] = None,
) -> None:
    """Give each cell its SOH, an interval and a decision."""
    from cellgrade.pipeline.grade import grade

    with progress_bar("files") as progress:
        grading = grade(
            inputs,
            model=model,
            out=out,
            per_test=per_test,
            cells=cells,
            hints=hints,
            threshold=threshold,
            repurpose_risk=repurpose_risk,
            recycle_risk=recycle_risk,
            report=report,
            scheduler=scheduler,
            allow_drift=allow_drift,
            curves=curves,
            max_self_discharge=max_self_discharge,
            progress=progress,
        )
    grades, counts = grading.grades, grading.decisions
    if out is None:
        life = grades.filter(regex="^life_").astype("Int64").astype("str").fillna("")
        spread = list(life) or ["soh_low", "soh_high"]  # beside a life, the SOH is a measurement
        show_table(
            grades.assign(**life)[["cell_id", "soh", *spread, "decision", "grade", "reason"]]
        )
    print(_tally(counts, "test" if per_test else "cell"))
    if grading.summary:
        print(grading.summary)
    for path in filter(None, (out, report, curves)):
        print(f"wrote {path}")
    _exit(sum(counts.values()) - counts.get("rejected", 0), grading.rejected_inputs)


@app.command("train")
@with_reading_options
def _train(
    inputs: _Inputs,
    hints: Any,
    out: Annotated[Path, Option(help="The folder for the grader.")],
    base: Annotated[str | None, Option(help="A grader to adapt, from 5 cells or more.")] = None,
    kind: Annotated[str | None, Option(help=f"The test: {_KINDS}")] = None,
    cells: _Cells = None,
    threshold: _Threshold = None,
    trials: Annotated[int | None, Option(help="Optuna trials a learner; more is slower.")] = None,
    horizon: Annotated[int | None, Option(help="The cycle at which cycling tests label.")] = None,
    params: Annotated[Path | None, Option(help="A params.yaml to take settings from.")] = None,
    columns: _Columns = None,
    life_level: Annotated[
        float | None, Option(help="Learn the cycles left until the SOH is under this, such as 0.6.")
    ] = None,
    own_bench: Annotated[
        bool, Option("--own-bench", help="More accurate on this bench, and wrong on any other.")
    ] = False,
) -> None:
    """Train a grader on your own labelled cells, with a cross-validated card."""
    from cellgrade.pipeline.reports.card import headline
    from cellgrade.pipeline.reports.soh_card import bench_remark
    from cellgrade.pipeline.train import train

    with progress_bar("fits") as progress:
        grader = train(
            inputs,
            out,
            base=base,
            kind=kind,
            cells=cells,
            hints=hints,
            threshold=threshold,
            trials=trials,
            horizon=horizon,
            params=params,
            life_level=life_level,
            own_bench=own_bench,
            columns=columns,
            progress=progress,
        )
    manifest = grader.manifest
    print(*filter(None, [headline(manifest), bench_remark(grader)]), sep="\n")
    print(f"wrote {out}; read {out / 'card.md'}")
    _exit(manifest.metrics["tests"], manifest.metrics["rejected_inputs"])


@app.command("suggest")
@with_reading_options
def _suggest(
    inputs: _Inputs,
    hints: Any,
    count: Annotated[int, Option(help="How many cells you can test fully.")] = 10,
    model: _Model = None,
    out: _Out = None,
    cells: _Cells = None,
    kind: Annotated[str | None, Option(help=f"The short test: {_KINDS}")] = None,
    columns: _Columns = None,
) -> None:
    """Choose the cells of a batch to test fully, for `train --base`."""
    from cellgrade.pipeline.suggest import suggest

    show_table(
        suggest(
            inputs,
            count,
            model=model,
            out=out,
            cells=cells,
            hints=hints,
            kind=kind,
            columns=columns,
        )
    )


@app.command("features")
@with_reading_options
def _features(
    inputs: _Inputs,
    hints: Any,
    out: Annotated[Path, Option(help="A .csv, .parquet or .xlsx file.")],
    kind: Annotated[str, Option(help=_KINDS)] = "pulse",
    cells: _Cells = None,
    columns: _Columns = None,
) -> None:
    """Write the feature table alone."""
    from cellgrade.pipeline.features import write_features

    with progress_bar("files") as progress:
        usable, rejected = write_features(
            inputs, kind, out, cells=cells, hints=hints, progress=progress, columns=columns
        )
    print(f"wrote {out}: {usable} usable tests, {rejected} inputs rejected")
    _exit(usable, rejected)


@app.command("convert")
@with_reading_options
def _convert(
    file: Annotated[Path, Argument(help="A cycler export.")],
    hints: Any,
    out: Annotated[Path, Option(help="A .bdf.csv or .parquet file.")],
) -> None:
    """Write any cycler file in the Battery Data Format."""
    from cellgrade.pipeline.convert import convert

    recording = convert(file, out, hints)
    for note in recording.notes:
        print(f"note: {note}", file=sys.stderr)
    print(f"wrote {out}: {len(recording.data)} samples")


@app.command("match")
def _match(
    grades: Annotated[
        Path, Argument(help="The output of `grade` or `sort`, or a sheet of capacities.")
    ],
    series: Annotated[int, Option(help="Groups in series.")],
    parallel: Annotated[int, Option(help="Cells in each group.")],
    out: _Out = None,
    id_column: Annotated[str | None, Option(help="The heading of the id.")] = None,
    sheet: Annotated[str | None, Option(help="The worksheet to read.")] = None,
    encoding: Annotated[str | None, Option(help="Of a file that is not UTF-8.")] = None,
    nominal_ah: Annotated[float | None, Option(help="Where the sheet does not state it.")] = None,
    max_self_discharge: _SelfDischarge = None,
) -> None:
    """Build balanced packs from the repurposed cells."""
    from cellgrade.pipeline.match import match
    from cellgrade.readers.hints import Hints

    hints = Hints(id_column=id_column, sheet=sheet, encoding=encoding, nominal_ah=nominal_ah)
    matching = match(
        grades, series, parallel, out, hints=hints, max_self_discharge=max_self_discharge
    )
    show_table(matching.packs)
    decisions = matching.leftovers["decision"]
    is_spare = decisions.isin(["repurpose", ""])
    print(f"{len(matching.packs)} packs; {is_spare.sum()} cells left over")
    if not is_spare.all():
        print(f"not for packs, {_tally(decisions[~is_spare].value_counts().to_dict(), 'cell')}")
    if out:
        print(f"wrote {out}")


@app.command("fetch")
def _fetch(
    names: Annotated[list[str] | None, Argument(help="Data sets; all by default.")] = None,
    mirror: Annotated[Path | None, Option("--from", help="Copy from this folder instead.")] = None,
) -> None:
    """Get the public data into data/raw/, checked by SHA-256."""
    from cellgrade.pipeline.fetch import fetch

    with progress_bar("files") as progress:
        summary = fetch(names or (), mirror, progress=progress)
    print(summary)
    _exit(len(summary.fetched) + len(summary.present), len(summary.failed))


@app.command("models")
def _models() -> None:
    """List the shipped graders, and those under artifacts/."""
    from cellgrade.pipeline.catalogue import list_graders

    show_table(list_graders())


@app.command("simulate")
def _simulate(
    folder: Annotated[Path | None, Argument(help="Where to write; the same as --out.")] = None,
    out: Annotated[Path, Option(help="The folder to write into.")] = Path("simulated"),
    kind: Annotated[str, Option(help="pulse or cycle.")] = "pulse",
    form: Annotated[str | None, Option(help="table, bdf or steps.")] = None,
    cells: Annotated[int, Option(help="How many cells.")] = 24,
    chemistry: Annotated[str, Option(help="NMC, NCA, LMO or LFP.")] = "NMC",
    nominal_ah: Annotated[float, Option(help="Nominal capacity.")] = 21.0,
    seed: int = 0,
    unlabelled: Annotated[
        bool, Option("--unlabelled", help="Keep the capacities back, for `sort` to ask for.")
    ] = False,
    measure: Annotated[
        Path | None, Option(help="An output of `sort`: add the capacities that it asks for.")
    ] = None,
) -> None:
    """Write test files of simulated cells, to try the other commands on."""
    from cellgrade.pipeline.simulate import simulate

    out = folder or out
    if measure:
        print(f"{simulate(out, measure=measure)[0]} has the SIMULATED capacities asked for")
        return
    files = simulate(
        out,
        kind=kind,
        cells=cells,
        chemistry=chemistry,
        nominal_ah=nominal_ah,
        seed=seed,
        form=form,
        unlabelled=unlabelled,
    )
    print(f"wrote {cells} SIMULATED cells to {files[0] if len(files) == 1 else out}")


@app.command("init")
def _init(folder: Annotated[Path, Argument(help="A new folder.")]) -> None:
    """Lay out a DVC project outside the checkout."""
    from cellgrade.pipeline.project import init_project

    print(f"made {init_project(folder)}: there, run `cellgrade fetch` and then `dvc repro`")


@app.command("stage", hidden=True)
def _stage(name: str, task: Annotated[str | None, Argument()] = None) -> None:
    """Run one stage of dvc.yaml."""
    from cellgrade.pipeline.stages import NAMES

    if name not in NAMES or (task is None) != (name in ("plan", "overview")):
        raise CellgradeError("stages are run by `dvc repro`; see dvc.yaml")
    import_module(f"cellgrade.pipeline.stages.{name}").run(*filter(None, [task]))


def main() -> None:
    """The entry point. A user's mistake is a message, never a traceback."""
    # Most of a short command is imports, which the collector slows by a quarter, and it would walk
    # all that they made once more on the way out.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app()
    except (CellgradeError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(_NOTHING_DONE)
    except Exception:  # a fault of ours. Python's own status, 1, would say that output was written
        traceback.print_exc()
        sys.exit(_NOTHING_DONE)
