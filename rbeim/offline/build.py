"""`build`: from a problem to a reduced model."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, Literal

import numpy as np

from rbeim import interrupts, memory
from rbeim.compiled.kernels import compile_seconds
from rbeim.errors import InputError, RbeimWarning
from rbeim.fem.outputs.display import DisplayTrees
from rbeim.fem.problem import Problem
from rbeim.fem.space.geometry import mesh_tree
from rbeim.fem.system import System
from rbeim.fem.truth import require_balance, require_held
from rbeim.linalg.direct.patterns import analyses_kept
from rbeim.linalg.threads import one_blas_thread
from rbeim.offline import full_order
from rbeim.offline import options as checks
from rbeim.offline.cell_model import CellTask, Progress
from rbeim.offline.certification.enclosures.proof import certified
from rbeim.offline.options import DEFAULT_MAX_SIZE, Options
from rbeim.offline.outputs.weights import check_weights
from rbeim.offline.parameter_space import screening
from rbeim.offline.parameter_space.folds import worst_quality
from rbeim.offline.parameter_space.hp import partition
from rbeim.offline.parameter_space.training import mixture
from rbeim.offline.reporting import make_report
from rbeim.offline.running.cache import cache_folder, open_cache
from rbeim.offline.running.cell_builds import CellBuilds
from rbeim.offline.running.externals import agreement_check, with_serial_externals
from rbeim.offline.running.snapshots import Snapshots, WorkerData, load_evaluator
from rbeim.offline.running.workers import Workers
from rbeim.online.answer import answer_in
from rbeim.online.contents import Contents
from rbeim.online.derived import read_derived
from rbeim.online.kernels.data.layout import Slot
from rbeim.online.model import Model
from rbeim.parameters import Partition
from rbeim.parameters.space import Rows
from rbeim.storage import Bulk, PathLike

_BALANCE_ROWS = 96  # at which an enclosed flow's net flux is checked


def _reporter(progress: Any) -> Progress:
    if callable(progress):
        return progress  # type: ignore[no-any-return]
    if progress not in (None, False, True):
        raise InputError(f"progress must be True, or a function of one line of text: {progress!r}")
    return (lambda line: print(line, file=sys.stderr)) if progress else (lambda line: None)


def _warn_of_penalty(fom: full_order.FullOrderModel, model: Model) -> None:
    answers = model._engine.many(model.parameters.reference[None], 0)
    if not fom.options.relative or answers[0, Slot.STATUS]:
        return
    if fom.norm.is_ruled_by_penalty(
        answer_in(model._runtime, answers[0])._field_at(-1).view(float)
    ):
        warnings.warn(
            "nearly all of the solution's norm is a penalty times its boundary values, so a "
            "relative tol says little about the inside. Impose those values with "
            "problem.dirichlet, or give an inner_product without the penalty",
            RbeimWarning,
            stacklevel=3,
        )


def _require_balance(system: System, seed: int) -> None:
    generator = np.random.default_rng([seed, 3])
    rows = mixture(system.space.box, _BALANCE_ROWS, generator)
    times = system.evolution.times[1:] if system.evolution else [0.0]
    require_balance(system, np.column_stack([rows, generator.choice(times, len(rows))]))


def build(
    problem: Problem,
    tol: float = 1e-4,
    *,
    relative: bool = True,
    goal: Literal["field", "outputs"] = "field",
    method: Literal["auto", "greedy", "pod"] = "auto",
    max_size: int | None = None,
    training: Literal["adaptive", "resample", "optimize"] | int | Rows = "adaptive",
    interpolation: Literal["auto", "eim", "geim", "quadrature"] = "auto",
    hp: int | None = None,
    max_cells: int = 128,
    screen: bool = False,
    certify: bool = False,
    workers: int = 1,
    executor: Any = None,
    cache: PathLike | None = None,
    seed: int = 0,
    progress: Callable[[str], None] | bool | None = None,
) -> Model:
    """Build a model whose error is within `tol` at parameters that the build never saw.

    relative: whether `tol` is relative to the solution's norm at each parameter.
    goal: "field", or "outputs" for a `tol` that holds for each output, relative to its largest
        size over the box. The field may then be far less accurate.
    method: "greedy", "pod", or "auto": greedy for a linear problem and POD for a nonlinear one.
    max_size: the limit on basis functions; 400 by default.
    training: "adaptive", "resample", "optimize", a count, or rows.
    interpolation: "eim" reads coefficients at points, and "geim" as averages over cells.
        "quadrature" integrates whole nonlinear terms at a few points, and interpolates the other
        coefficients by EIM. "auto" takes it where a region has several coefficients that are
        nonlinear in the solution's derivatives, as a stress has, and else "eim".
    hp, max_cells: split the box until no cell needs more than `hp` functions, or there are
        `max_cells` cells.
    screen: rank the parameters first, and train on the important ones while that is enough.
    certify: prove the error bound also where coefficients are interpolated. Where it cannot, the
        build warns, the model gives estimates, and `report.no_proof` says why.
    workers, executor: run full solves and hp cells on local processes, or on a Dask client or a
        `concurrent.futures` executor. The model is the same. Beside an executor, `workers` says
        how many jobs it runs at once.
    cache: a folder that keeps full solutions for later builds.
    progress: True prints to standard error; a function gets each line.

    A build that cannot reach `tol` warns and returns its best model; `model.report` says why.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"build needs a rbeim.Problem, not a {type(problem).__name__}")
    say, timings = _reporter(progress), dict[str, float]()
    limits = [DEFAULT_MAX_SIZE if max_size is None else checks.whole(max_size, "max_size", 0)]
    if hp is not None:
        limits = [checks.whole(hp, "hp", 1), *([] if max_size is None else limits)]
    checks.choice(method, "method", ("auto", "greedy", "pod"))
    checks.choice(interpolation, "interpolation", ("auto", "eim", "geim", "quadrature"))
    given: dict[str, Any] = {
        "tol": checks.tolerance(tol),
        "relative": bool(relative),
        "goal": checks.choice(goal, "goal", ("field", "outputs")),
        "max_size": min(limits),
        "training": checks.training_plan(training, problem.parameters),
        "hp": hp,
        "max_cells": checks.whole(max_cells, "max_cells", 1),
        "seed": checks.whole(seed, "seed", 0),
    }
    if goal == "outputs" and not problem._definition.outputs:
        raise InputError('goal="outputs" needs an output: add one with problem.output or probe')
    workers, folder = checks.whole(workers, "workers", 1), cache_folder(cache)
    checks.room_for_matrices(problem)

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        say(name)
        start, compiled = time.perf_counter(), compile_seconds()
        yield
        compiling = compile_seconds() - compiled
        timings[name] = time.perf_counter() - start - compiling
        timings["compilation"] = timings.pop("compilation", 0.0) + compiling

    with (
        interrupts.watched(),
        memory.explained("the build"),
        Workers(workers, executor, load_evaluator) as team,
        one_blas_thread(),
        analyses_kept(),
    ):
        with stage("assembly"):
            assembled = problem._assembled(fresh=True)
            given["max_size"] *= assembled.system.parts
            checks.room_for_basis(assembled.system, given["max_size"])
            quality = worst_quality(assembled.system, given["seed"])
            require_held(assembled.system)
            _require_balance(assembled.system, given["seed"])
            product = assembled.product
            system = assembled.to_reduce(
                None if interpolation == "auto" else interpolation == "quadrature"
            )
            display = DisplayTrees(assembled.definition, assembled.pull_back, system.externals)
            system = with_serial_externals(system)
        given["interpolation"] = (
            "quadrature" if system.has_laws else "geim" if interpolation == "geim" else "eim"
        )
        # A nonlinear weight is known only through snapshots, so its sizes always come from POD.
        method = "pod" if system.nonlinear else "greedy" if method == "auto" else method
        with stage("coercivity"):
            fom = full_order.prepare(system, product, Options(method=method, **given))
        if certify:
            with stage("enclosures"):
                fom = certified(fom)
            if fom.no_proof:
                message = f"the model will give estimates and no proven bounds: {fom.no_proof}"
                warnings.warn(message, RbeimWarning, stacklevel=2)
        snapshots = Snapshots(fom, workers=team)
        if folder is not None:
            with stage("cache"):
                snapshots.cache = open_cache(folder, system, snapshots.one)
        team.share(WorkerData(fom, snapshots.cache), partial(agreement_check, system))
        check_weights(snapshots)
        root, ranking = CellTask(system.space.box, np.empty((0, system.space.dimension))), None
        if screen:
            with stage("screening"):
                ranking = screening.screen(fom, snapshots, say)
                root = CellTask(root.box, ranking.snapshot_rows, frozen=ranking.frozen)
        with stage("reduction"), closing(CellBuilds(snapshots, say)) as cells:
            if hp is None:
                tree, fits, spent = Partition(), list(cells.fit_all([root])), 0
            else:
                tree, fits, spent = partition(fom, root, cells.fit_all, say)
        with stage("mesh"):
            mesh = mesh_tree(problem.basis, assembled.definition.fields)
            mesh |= display.mesh_members()
    timings["total"] = sum(timings.values())
    report = make_report(fom, assembled, fits, ranking, snapshots.solves, spent, timings, quality)
    if not report.converged:
        warnings.warn(
            f"the build did not reach tol = {tol:g}: {report.stop_reason}. "
            f"The largest error figure at fresh parameters is {report.validation_error:.3g}.",
            RbeimWarning,
            stacklevel=2,
        )
    reduced = fom.reduced(tree, [each.cell for each in fits], [each.duals for each in fits])
    bases = tuple(Bulk.of(each.vectors) for each in fits)
    definition, fields = assembled.definition, tuple(field.name for field in system.fields)
    of_fields = {each.name: each.unit for each in system.fields if each.unit}
    units = {
        "outputs": dict(definition.output_units),
        "fields": of_fields | definition.derived_units,
    }
    names = tuple(display.functions)
    derived = read_derived(display.derived, system.space.dimension, system.size, names)
    contents = Contents(
        system.space,
        tuple(definition.outputs),
        names,
        reduced,
        bases,
        mesh,
        report,
        fields,
        units,
        derived,
    )
    model = Model(contents, display.functions)
    _warn_of_penalty(fom, model)
    return model
