"""An observer as a C program."""

from enum import IntEnum

from rbeim.online.export import routines
from rbeim.online.export.program import Program, Variable, error_of, parameters_of
from rbeim.online.export.routines import Section
from rbeim.online.export.tables import Record, Table, record_of
from rbeim.online.sensing import posterior, recovery
from rbeim.online.sensing.contents import ObserverContents, Prior


class _Status(IntEnum):
    SOLVED = 0
    INFINITE_READING = 1
    ALL_DEAD = 2


def _prior_table(prior: Prior) -> Table:
    """With the two Gauss-Hermite rules that Python uses."""
    nodes, weights = posterior.fine_rule()
    found = record_of(
        prior,
        logarithmic=prior.parameters.box.logarithmic,
        nodes=posterior.NODES,
        weights=posterior.WEIGHTS,
        fine_nodes=nodes,
        fine_weights=weights,
    )
    return Table(
        "Prior", "prior", Record(found.members, {**found.lengths, "fine_nodes": len(nodes)})
    )


def _scratch(contents: ObserverContents) -> dict[str, int | None]:
    """The length of each work array, or None for one number."""
    sensors, modes = contents.mode_readings.shape
    shared = {"sensors": sensors, "readings": sensors, "sees": None}
    if contents.prior is None:
        matrices = {"space": modes * sensors, "roots": modes**2, "inverse": sensors * modes}
        return {**shared, **matrices, "worst": modes, "figures": 2}
    groups, targets, factors = contents.prior.target_loadings.shape
    figures = len(contents.prior.calibration)
    return shared | {
        "space": factors * (sensors + factors),
        "roots": factors**2,
        "gains": groups * sensors * factors,
        "log_odds": groups,
        "variances": groups * figures,
        "offsets": sensors,
        "factors": factors,
        "weights": groups,
        "means": groups * targets,
        "spreads": groups * figures,
        "mean": targets,
        "deviations": figures,
    }


def _results(outputs: list[Variable], parameters: list[Variable]) -> list[Variable]:
    """An FMU's real outputs. Only an observer that knows its noise has `parameters`."""
    results = list(outputs)
    if parameters:
        results += [Variable(p.name, p.unit, f"parameters[{i}]") for i, p in enumerate(parameters)]
        results += [error_of(each, f"output_errors[{i}]") for i, each in enumerate(outputs)]
        results += [error_of(each, f"parameter_errors[{i}]") for i, each in enumerate(parameters)]
    figures = ("error", "misfit") if parameters else ("amplification", "noise_free_error")
    return results + [Variable(name, member=name) for name in figures]


def _readings(contents: ObserverContents) -> list[Variable]:
    """They start at those of one state of the model."""
    points, starts = contents.points.tolist(), contents.sample_readings[:, 0].tolist()
    return [
        Variable(f"reading_{i}", about=f"component {component} at {points[i]}", start=starts[i])
        for i, component in enumerate(contents.components)
    ]


def program(
    contents: ObserverContents, about: list[str], amplification: float, has_basis: bool
) -> Program:
    """`amplification` is that of a least-squares observer with every sensor alive."""
    prior, (sensors, modes) = contents.prior, contents.mode_readings.shape
    outputs = [Variable(name, None, f"outputs[{i}]") for i, name in enumerate(contents.outputs)]
    parameters = parameters_of(prior.parameters) if prior else []
    readings = _readings(contents)
    vectors = contents.modes.read() if has_basis else None
    table = record_of(contents, amplification=amplification, modes=vectors)
    sizes = {"SENSORS": sensors, "OUTPUTS": len(outputs), "SIZE": modes}
    sizes |= {"DOFS": contents.modes.shape[1], "PARAMETERS": len(parameters)}
    files = {"dense": None, "recovery": recovery, "posterior": None, "observer": None}
    if prior is None:
        del files["posterior"]
    return Program(
        features={"PRIOR": bool(prior), "BASIS": has_basis, "FIELDS": False, "STEPS": False},
        sections=[Section(routines.stored(f"{name}.c"), twin) for name, twin in files.items()],
        tables=[Table("Observer", "observer", table), *([_prior_table(prior)] if prior else [])],
        enums=[],
        interface="observer.h",
        sizes=sizes,
        statuses=list(_Status),
        about=[*about, *(f"readings[{i}]: {each.about}" for i, each in enumerate(readings))],
        labels={"output": outputs, "parameter": parameters},
        externals=[],
        scratch_type="NAME_work",
        scratch=_scratch(contents),
        integer_scratch=("sensors", "sees"),
        inputs=readings,
        results=_results(outputs, parameters),
        flags=[Variable("plausible", None, "plausible")] if prior else [],
    )
