"""Sum up the cells of a build in one report."""

from typing import Any

import numpy as np

from rbeim.fem.assembled import Assembled
from rbeim.offline.cell_model import CellModel
from rbeim.offline.certification import coercivity
from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.parameter_space.screening import Screening
from rbeim.offline.waves import inf_sup
from rbeim.online.kernels.data.layout import Method
from rbeim.online.report import Report
from rbeim.symbolic.expression import TIME, Node, walk
from rbeim.tape import Op

_TRAINING_ROWS = 2000
_OUTPUT_CHECKS = 256


def _stop_reason(fom: FullOrderModel, fits: list[CellModel]) -> str:
    short = [fit for fit in fits if fit.reason]
    if not short:
        return "the tolerance holds at fresh parameters"
    worst = max(short, key=lambda fit: fit.validation_error)
    if fom.options.hp is None:
        return str(worst.reason)
    limit, most = "", fom.options.max_cells
    if worst.wants_split and len(fits) == most:
        limit = f"the partition reached max_cells = {most}, and "
    elif worst.wants_split:
        limit = f"hp = {fom.options.hp} is too small even for max_cells = {most} cells, so "
    return f"{limit}{len(short)} of {len(fits)} cells fall short; in the worst, {worst.reason}"


def _terms(fom: FullOrderModel, assembled: Assembled) -> list[dict[str, Any]]:
    """How each term was split, and the parameters that its coefficient and its form read."""
    space, read = fom.system.space, {}
    owners = [name for name, each in space.items() for _ in range(each.size or 1)]
    for term, (coefficient, form, _) in zip(
        assembled.definition.terms, assembled.readings, strict=False
    ):
        nodes = walk([*coefficient.nodes, *([form] if isinstance(form, Node) else [])])
        columns = sorted({each.payload for each in nodes if each.op == Op.PARAMETER} - {TIME})
        whole = [owners[column] for column in columns]
        names = [
            name if whole.count(name) == owners.count(name) else space.columns[column]
            for name, column in zip(whole, columns, strict=True)
        ]
        read[term.label] = {"parameters": list(dict.fromkeys(names))}
    return [
        term | read.get(term["term"].removesuffix(", imaginary part"), {})
        for term in fom.system.terms
    ]


def make_report(
    fom: FullOrderModel,
    assembled: Assembled,
    fits: list[CellModel],
    ranking: Screening | None,
    solves: int,
    evaluations: int,
    timings: dict[str, float],
    cell_quality: float | None,
) -> Report:
    options, system = fom.options, fom.system
    columns, plan = system.space.columns, options.training
    longest = max(len(fit.history) for fit in fits)
    histories = [np.pad(fit.history, (0, longest - len(fit.history)), "edge") for fit in fits]
    sensitivity = important = thawed = None
    if ranking is not None:
        order = np.argsort(-ranking.total, kind="stable").tolist()
        sensitivity = {columns[index]: float(ranking.total[index]) for index in order}
        important = [columns[index] for index in order if index not in ranking.frozen]
        thawed = [columns[i] for i in ranking.frozen if any(i not in fit.frozen for fit in fits)]
        evaluations += ranking.evaluations
    rows = np.vstack([fit.training_rows for fit in fits])
    bounds = fom.stabilities[2 : 2 + fom.frame.fields] or fom.stabilities[:1]
    proofs = [coercivity.NAMES[Method(each.method)] for each in bounds]
    if fom.natural:
        proofs[fom.natural.field] = "inf-sup"
    checked = np.vstack([fit.checked for fit in fits])
    fresh = any(fit.output_checks_fresh for fit in fits)
    outputs = np.vstack([fit.output_checks for fit in fits if fit.output_checks_fresh == fresh])
    return Report(
        converged=not any(fit.reason for fit in fits),
        stop_reason=_stop_reason(fom, fits),
        history=np.max(histories, axis=0),
        validation_error=float(max(fit.validation_error for fit in fits)),
        truth_solves=solves,
        evaluations=evaluations + sum(fit.evaluations for fit in fits),
        timings=timings,
        cell_quality=cell_quality,
        multipliers=[system.fields[each].name for each in system.multipliers],
        tol=options.tol,
        relative=options.relative,
        goal=options.goal,
        method=options.method,
        training=plan if isinstance(plan, str) else "fixed",
        interpolation=options.interpolation,
        seed=options.seed,
        dofs=system.size // system.parts,
        no_proof=fom.no_proof,
        norm=fom.norm.kind,
        coercivity=inf_sup.name_of(fom.frame) or " and ".join(dict.fromkeys(proofs)),
        sensitivity=sensitivity,
        important=important,
        thawed=thawed,
        terms=_terms(fom, assembled),
        output_checks=outputs[:: 1 + len(outputs) // _OUTPUT_CHECKS].copy(),
        output_checks_fresh=fresh,
        checked_errors=checked[:, 0].copy(),
        checked_figures=checked[:, 1].copy(),
        snapshot_rows=np.vstack([fit.snapshot_rows for fit in fits]),
        training_rows=rows[:: 1 + len(rows) // _TRAINING_ROWS].copy(),
        interpolation_points=np.vstack([fit.interpolation_points for fit in fits]),
    )
