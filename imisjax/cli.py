"""The command line. Heavy imports wait inside the commands, so that --help is quick."""

import contextlib
import inspect
import json
import math
import os
import runpy
import sys
import traceback
import warnings
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import imisjax as imis
from imisjax.examples import EXAMPLES

FAILED = 1
NOT_CONVERGED = 3

app = typer.Typer(
    help="A model and a prior in; every mode, its mass and the log evidence out.",
    epilog="Exit status: 0 done, 1 error, 2 bad usage, 3 not converged, 130 interrupted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class MethodName(StrEnum):
    auto = "auto"
    resampling = "resampling"
    imis = "imis"
    opt = "opt"
    shopt = "shopt"


def _option(text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, **settings)


AsJson = Annotated[bool, _option("Print one JSON object, and nothing else.", "--json")]
ReportPath = Annotated[Path | None, _option("Write a page of tables and plots here.")]


ModelName = Annotated[
    str,
    typer.Argument(
        help="An example, a PEtab problem's YAML file, or a Python file that defines `model`."
    ),
]
DataPath = Annotated[Path | None, _option("A CSV, text, xlsx or xls file.")]
TimeColumn = Annotated[str | None, _option("The data's time column, if not called time.")]
ColumnNames = Annotated[str | None, _option("Names for data with no header: time,S,I,R")]
DecimalMark = Annotated[str | None, _option("The data's decimal mark, if it is ambiguous.")]
DayFirst = Annotated[bool | None, _option("How to read 01/02/2024.", "--day-first/--month-first")]
SheetName = Annotated[str | None, _option("The workbook's sheet.")]
Seed = Annotated[int, _option("The same seed gives the same answer.", min=0)]
MaxEvaluations = Annotated[int | None, _option("Stop after this many calls.", min=1)]
MaxSeconds = Annotated[float | None, _option("Stop after this time.")]
Islands = Annotated[int, _option("Independent parts of the run, one to a core.", min=2)]
CheckpointPath = Annotated[Path | None, _option("Keep the run's state here, and resume.")]
OutPath = Annotated[Path | None, _option("Save the result here, as netCDF.")]


class ObjectiveName(StrEnum):
    likelihood = "likelihood"
    posterior = "posterior"


@app.command()
def run(
    model: ModelName,
    method: Annotated[
        MethodName, _option("Examples use the paper's settings.", case_sensitive=False)
    ] = MethodName.auto,
    data: DataPath = None,
    time: TimeColumn = None,
    columns: ColumnNames = None,
    decimal: DecimalMark = None,
    day_first: DayFirst = None,
    sheet: SheetName = None,
    seed: Seed = 0,
    n_draws: Annotated[int, _option("Draws to return.", min=1)] = 4000,
    effort: Annotated[float, _option("Multiplies how hard Auto searches.")] = 1.0,
    n_islands: Islands = 2,
    n_chains: Annotated[int | None, _option("The chains in each of Auto's islands.")] = None,
    max_evaluations: MaxEvaluations = None,
    max_seconds: MaxSeconds = None,
    checkpoint: CheckpointPath = None,
    out: OutPath = None,
    report: ReportPath = None,
    as_json: AsJson = False,
) -> None:
    """Sample the posterior of a PEtab problem, your own model or a built-in example."""
    auto = imis.Auto(effort=effort, n_islands=n_islands, n_chains=n_chains)
    _check_outputs({"result": out, "report": report}, [data, checkpoint, Path(model)])
    with _stdout_to_stderr():
        built = _built(model, data, time, columns, decimal, day_first, sheet)
        _check_outputs({"result": out, "report": report}, _files_of(built))
        result = imis.sample(
            built,
            auto if method == MethodName.auto else _method(model, method),
            n_draws=n_draws,
            seed=seed,
            max_evaluations=max_evaluations,
            max_seconds=max_seconds,
            checkpoint=checkpoint,
        )
    print(_json(result) if as_json else result)
    if out is not None:
        result.save(out)
    _report(result, report, Path(model).name, built)
    raise typer.Exit(0 if result.converged else NOT_CONVERGED)


@app.command()
def optimize(
    model: ModelName,
    objective: Annotated[ObjectiveName, _option("What to maximise.")] = ObjectiveName.likelihood,
    data: DataPath = None,
    time: TimeColumn = None,
    columns: ColumnNames = None,
    decimal: DecimalMark = None,
    day_first: DayFirst = None,
    sheet: SheetName = None,
    seed: Seed = 0,
    n_starts: Annotated[int | None, _option("Make this many climbs.", min=1)] = None,
    n_islands: Islands = 2,
    max_evaluations: MaxEvaluations = None,
    max_seconds: MaxSeconds = None,
    checkpoint: CheckpointPath = None,
    profile: Annotated[bool, _option("Then profile every parameter.", "--profile")] = False,
    petab: Annotated[
        Path | None, _option("Write the fit as PEtab tables into this folder.")
    ] = None,
    out: OutPath = None,
    report: ReportPath = None,
    as_json: AsJson = False,
) -> None:
    """Find the best fit. The status is 3 if it is doubted, as when one start alone reached it."""
    from imisjax.running.exporting import prepared

    _check_outputs({"fit": out, "report": report}, [data, checkpoint, Path(model)])
    with _stdout_to_stderr():
        built = _built(model, data, time, columns, decimal, day_first, sheet)
        _check_outputs({"fit": out, "report": report}, _files_of(built))
        if petab is not None:
            prepared(built, petab)
        limits: dict[str, Any] = {"max_evaluations": max_evaluations, "max_seconds": max_seconds}
        fit = imis.optimize(
            built,
            n_islands=n_islands,
            objective=objective.value,
            n_starts=n_starts,
            seed=seed,
            checkpoint=checkpoint,
            **limits,
        )
        if out is not None:
            fit.save(out)
        if petab is not None:
            imis.to_petab(built, fit, petab)
        found = imis.profile_likelihood(built, fit, max_seconds=max_seconds) if profile else None
    print(_json(fit, found) if as_json else f"{fit}\n\n{found}" if found else fit)
    _report(fit, report, Path(model).name, built, found)
    raise typer.Exit(0 if fit.converged else NOT_CONVERGED)


@app.command()
def show(
    path: Annotated[Path, typer.Argument(help="A file from --out or Result.save().")],
    report: ReportPath = None,
    as_json: AsJson = False,
) -> None:
    """Print a saved result or fit."""
    _check_outputs({"report": report}, [path])
    result = imis.load(path)
    print(_json(result) if as_json else result)
    _report(result, report, path.name, None)


@app.command()
def examples() -> None:
    """List the built-in examples."""
    for example in EXAMPLES.values():
        print(f"{example.name:20}{example.description}")


@app.command()
def demo() -> None:
    """Fit a model whose prior misses the truth, by three methods."""
    from imisjax.results.display import Table, text_table

    print("FitzHugh-Nagumo, on data simulated at c = 3, with the prior c ~ N(14, 2).\n", flush=True)
    model = EXAMPLES["fhn-one"].model()
    rows = []
    titles = {MethodName.opt: "IMIS-Opt", MethodName.shopt: "IMIS-ShOpt", MethodName.auto: "Auto"}
    for name, title in titles.items():
        result = imis.sample(model, _method("fhn-one", name))
        c = result.draws["c"]
        evidence = f"{result.log_evidence:.2f} ± {result.log_evidence_se:.3f}"
        rows.append(
            [title, f"{c.mean():.3f} ± {c.std():.3f}", evidence, f"{result.n_evaluations:,}"]
        )
    print(text_table(Table(["method", "c", "log evidence", "calls"], rows, "<>>>")), end="\n\n")
    print(result)


def main() -> None:
    """Errors reach the terminal as a sentence. Set IMISJAX_TRACEBACK=1 to see them whole."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    warnings.filterwarnings("ignore", "The (run|fit) has not converged")  # The result says so.
    try:
        app()
    except Exception as error:
        if os.environ.get("IMISJAX_TRACEBACK"):
            raise
        frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
        own = [f for f in frames if Path(f.filename) in {Path(word) for word in sys.argv[1:]}]
        where = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
        kind = (
            ""
            if isinstance(error, ValueError | TypeError | OSError | ImportError | IndexError)
            else f"{type(error).__name__}: "
        )
        print(f"Error: {kind}{error}{where}", file=sys.stderr)
        sys.exit(FAILED)


def _built(
    model: str,
    data: Path | None,
    time: str | None,
    columns: str | None,
    decimal: str | None,
    day_first: bool | None,
    sheet: str | None,
) -> Any:
    if model not in EXAMPLES and not Path(model).is_file():
        raise ValueError(
            f'"{model}" is not a file or an example. Those are: {", ".join(EXAMPLES)}.'
        )
    table = None
    if data is not None:
        names = None if columns is None else [name.strip() for name in columns.split(",")]
        table = imis.read_table(
            data, time=time, columns=names, decimal=decimal, day_first=day_first, sheet=sheet
        )
    elif model in EXAMPLES:
        print("Using simulated data. Pass --data PATH for the real file.")
    return EXAMPLES[model].model(table) if model in EXAMPLES else _from_file(Path(model), table)


def _method(model: str, name: MethodName) -> Any:
    classes = {
        "auto": "Auto",
        "resampling": "Resampling",
        "imis": "IMIS",
        "opt": "Opt",
        "shopt": "ShOpt",
    }
    papers = EXAMPLES[model].method(name) if model in EXAMPLES else None
    return papers or getattr(imis, classes[name])()


def _from_file(path: Path, table: Any) -> Any:
    if path.suffix.lower() in (".yaml", ".yml"):
        if table is not None:
            raise ValueError(f"The PEtab problem {path} has its data already. Drop --data.")
        return imis.from_petab(path)
    if path.suffix.lower() in (".xml", ".sbml"):
        raise ValueError(
            f"{path} has no prior or data. Name a PEtab problem's YAML file, or a Python file "
            "that calls imisjax.from_sbml."
        )
    sys.path.insert(0, str(path.resolve().parent))
    model = runpy.run_path(str(path)).get("model")
    if model is None:
        raise ValueError(
            f"{path} does not define `model`. Make it a model, or a function of the table."
        )
    if not callable(model):
        if table is not None:
            raise ValueError(
                f"`model` in {path} has its data already. Make it a function, or drop --data."
            )
        return model
    arguments = () if table is None else (table,)
    try:
        inspect.signature(model).bind(*arguments)
    except TypeError:
        raise ValueError(
            f"`model` in {path} must take one table, which you give with --data PATH."
        ) from None
    return model(*arguments)


def _files_of(model: Any) -> list[Path | None]:
    """Of a PEtab problem."""
    return list(model.source.files) if getattr(model, "source", None) else []


def _check_outputs(outputs: dict[str, Path | None], inputs: list[Path | None]) -> None:
    from imisjax.results.files import require_writable

    taken = {path.resolve() for path in inputs if path is not None}
    for purpose, path in outputs.items():
        if path is not None:
            if path.resolve() in taken:
                raise ValueError(
                    f"The {purpose} would overwrite {path}. Give it a name of its own."
                )
            require_writable(path, purpose)
            taken.add(path.resolve())


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Keep whatever a model prints, from Python or not, out of the command's own output."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _report(result: Any, path: Path | None, title: str, model: Any, profiles: Any = None) -> None:
    if path is not None:
        import matplotlib

        matplotlib.use("agg")
        from imisjax.report import write_report

        write_report(result, path, title, model, profiles)


def _json(result: Any, profiles: Any = None) -> str:
    def number(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    def moments(draws: dict[str, Any]) -> dict[str, Any]:
        return {k: {"mean": v.mean(0).tolist(), "sd": v.std(0).tolist()} for k, v in draws.items()}

    def plain(point: dict[str, Any]) -> dict[str, Any]:
        return {k: v.tolist() if hasattr(v, "tolist") else v for k, v in point.items()}

    if isinstance(result, imis.Fit):
        found = {name: number(getattr(result, name)) for name in ("log_likelihood", "aic", "bic")}
        counts = {
            "n_starts": len(result.starts),
            "n_best": result.n_best,
            "converged": result.converged,
        }
        parts = {"parameters": plain(result.point), "warnings": result.warnings}
        parts |= {"derived": plain(result.derived)} if result.derived else {}
        if profiles:  # An open side is null.
            ends = profiles.intervals[["low", "high"]].iterrows()
            parts["intervals"] = {name: list(map(number, row)) for name, row in ends}
        return json.dumps(found | counts | {"n_evaluations": result.n_evaluations} | parts)
    best = result.best and {
        "log_likelihood": number(result.best.log_likelihood),
        "parameters": plain(result.best.point),
    }
    return json.dumps(
        {
            "method": result.method.lower(),
            "converged": result.converged,
            "log_evidence": number(result.log_evidence),
            "log_evidence_se": number(result.log_evidence_se),
            "ess": result.ess,
            "n_evaluations": result.n_evaluations,
            "parameters": moments(result.draws),
            "best": best,
            "warnings": result.warnings,
        }
        | ({"derived": moments(result.derived)} if result.derived else {})
    )
