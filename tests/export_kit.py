"""Compile an exported model, run it, and compare it with Python."""

import shutil
import subprocess
import tempfile
import warnings
from array import array
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from kit import ROOT, errors

import rbeim
from rbeim.online.kernels.data.layout import ESTIMATE, EXTRAPOLATE, Figure, Slot, Status
from rbeim.parameters import Space

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
SANITISED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
DRIVER = Path(__file__).parent / "export" / "driver.c"
AGREEMENT = 1e-9
HOSTILE = [
    "*/ int main; /*",
    'a"b\\',
    "??/",
    "return",
    "температура 温度 😀",
    "line\nbreak\t\x00\x01",
    "<a b='c'>&amp;]]>",
    "%s%n #r0#",
    "NAME_solve work->z",
    "\n@LABELS\n#if HAS_STEPS\n",
    "x" * 5000,
]
NO_ESTIMATE = 1  # the option of the C


def compile_c(folder, *arguments, flags=SANITISED):
    """The program that some C files make, under the strict flags."""
    if not shutil.which("gcc"):
        pytest.skip("needs gcc")
    command = ["gcc", *STRICT, *flags, "-I.", *map(str, arguments), "-o", "program", "-lm"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0 and not done.stderr, done.stderr[:3000]
    return Path(folder) / "program"


def run(program, *arguments, given=b""):
    done = subprocess.run([program, *arguments], input=given, capture_output=True, timeout=600)
    assert done.returncode == 0 and not done.stderr, done.stderr.decode()[:3000]
    return done.stdout


class Exported:
    """A model in C, behind `driver.c`. `more` are further C files."""

    def __init__(self, model, folder, *more, field=False, flags=SANITISED):
        model.export(Path(folder) / "model.c", field=field)
        options = ["-DWITH_FIELD"] if field else []
        self.model = model
        self.program = compile_c(folder, "model.c", DRIVER, *more, *options, flags=flags)

    def __call__(self, rows, options=0, call="solve"):
        given = np.ascontiguousarray(rows, float).tobytes()
        table = np.frombuffer(run(self.program, str(options), call, given=given))
        engine = self.model._engine
        counts = [1] * 5 + [engine.outputs] * 2 + [len(self.model.fields), engine.size]
        parts = np.split(table.reshape(len(rows), -1), np.cumsum(counts), axis=1)
        names = "status cell error relative_error certified outputs output_errors field_errors"
        parts[:5] = [part[:, 0] for part in parts[:5]]
        return SimpleNamespace(
            **dict(zip([*names.split(), "coefficients", "field"], parts, strict=True))
        )


def rows_for(model, count=200):
    """Fresh rows, corners, and last 8 bad ones: beyond each end, infinite, and NaN."""
    box = model.parameters.box
    corners = box.corners(8, np.random.default_rng(3))
    rows = np.vstack([corners, model.parameters.sample(count - len(corners), seed=20271)])
    beyond = np.nextafter(box.low, -np.inf), np.nextafter(box.high, np.inf)
    far = box.low - (box.high - box.low) / 20, box.high + (box.high - box.low) / 20
    for i, bad in enumerate([*beyond, *far, np.nan, np.inf, -np.inf, np.nan]):
        column = i % box.dimension
        rows[-1 - i, column] = np.broadcast_to(bad, box.dimension)[column]
    return rows


def assert_same(found, engine, results, state=-1):
    """Compare with the kernels' results, at one of their states.

    Statuses, cells and `certified` are equal. Coefficients agree to 1e-9 of their row's largest,
    and an output to 1e-9 of its largest over the rows. An error figure is the norm of a small
    difference, which round-off moves by the allowance that the figure itself holds for it. So
    figures agree to 1e-9 of themselves, plus that allowance.
    """
    np.testing.assert_array_equal(found.status, results[:, Slot.STATUS])
    good = found.status == 0
    numbers = "error relative_error outputs output_errors field_errors coefficients field"
    for name in numbers.split():
        assert np.isnan(getattr(found, name)[~good]).all(), name
    np.testing.assert_array_equal(found.certified, results[:, Slot.CERTIFIED])
    results = results[good]
    np.testing.assert_array_equal(found.cell[good], results[:, Slot.CELL])

    def compare(name, expected, allowed):
        actual = getattr(found, name)[good]
        with np.errstate(invalid="ignore"):
            close = (np.abs(actual - expected) <= allowed) | (actual == expected)
        close |= np.isnan(actual) & np.isnan(expected)
        assert close.all(), (name, actual[~close][:3], expected[~close][:3])

    outputs, figures = (engine.section(results, i)[..., state].copy() for i in (0, 1))
    sizes = np.abs(engine.section(results, 0)).max(axis=(0, 2), initial=0)
    for i in np.flatnonzero(engine.reduced.frame.imaginary):
        figures[:, i - 1] = figures[:, i] = np.hypot(figures[:, i - 1], figures[:, i])
        sizes[i - 1] = sizes[i] = np.hypot(sizes[i - 1], sizes[i])
    compare("outputs", outputs, AGREEMENT * sizes)
    coefficients = engine.section(results, 2)
    largest = np.abs(coefficients).max(axis=(1, 2), initial=0)[:, None]
    compare("coefficients", coefficients[:, state], AGREEMENT * largest)
    if state != -1:
        return
    fields, floors = (engine.by_field(results, each) for each in (Figure.ERROR, Figure.FLOOR))
    compare("field_errors", fields, AGREEMENT * fields + floors)
    share = AGREEMENT + (floors / np.where(fields > 0, fields, 1)).max(axis=1)
    for name, slot in (("error", Slot.ERROR), ("relative_error", Slot.RELATIVE)):
        compare(name, results[:, slot], share * results[:, slot])
    # Some figures of outputs go with the square of the field's.
    compare("output_errors", figures, 2 * share[:, None] * figures + 1e-15 * sizes)


def in_python(engine, rows, options):
    """The results of the kernel of `Model.solve`, which is the twin of the C."""
    buffers = np.hstack([rows, np.full((len(rows), engine.width), np.nan)])
    for buffer in buffers:
        numbers = array("d", buffer)
        status = engine.one(engine.address, numbers, options)
        buffer[:] = numbers
        if status:
            buffer[rows.shape[1] + Slot.STATUS] = status
            buffer[rows.shape[1] + Slot.CERTIFIED] = 0
    return buffers[:, rows.shape[1] :]


def assert_agrees(exported, rows, *, estimate=True, extrapolate=False):
    engine = exported.model._engine
    beyond = EXTRAPOLATE if extrapolate else 0
    found = exported(rows, (0 if estimate else NO_ESTIMATE) | beyond)
    assert_same(found, engine, in_python(engine, rows, (ESTIMATE if estimate else 0) | beyond))
    return found


def assert_steps_agree(exported):
    """With parameters that jump, and with bad rows, which must leave the state as it was."""
    model = exported.model
    stepper = model.stepper()
    rows = np.random.default_rng(0).permutation(rows_for(model, 40))
    results = np.zeros((len(rows), stepper._length - model.parameters.dimension))
    for row, result in zip(rows, results, strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rbeim.RbeimWarning)
            try:
                result[:] = stepper.step(row)._both._result
            except rbeim.RbeimError:
                result[0] = Status.OUT_OF_RANGE
    assert stepper.steps == 32
    assert_same(exported(rows, call="step"), model._engine, results)


def assert_exports(problem, model):
    """The C compiles cleanly, runs clean under the sanitisers, and agrees with Python at 200 rows.

    Its certified bounds are over the true errors, at a corner and at a fresh row.
    """
    if not shutil.which("gcc"):
        return  # the test that built the model still counts
    with tempfile.TemporaryDirectory() as folder:
        rows = rows_for(model)
        found = assert_agrees(Exported(model, folder), rows)
    assert (found.status[-8:] == Status.OUT_OF_RANGE).all() and (found.status == 0).sum() > 150
    proven = np.flatnonzero(found.certified)[::100]
    if len(proven):
        assert (found.error[proven] >= errors(problem, model, rows=rows[proven]).true).all()


def stored(kind, **functions):
    (path,) = ROOT.glob(f"tests/format[12]/{kind}.h5")
    return rbeim.load(path, functions=functions)


def renamed(model, parameters, outputs, unit):
    """A model of scalar parameters and one field, under other names, and with one unit for all."""
    ranges = [replace(each, unit=unit) for each in model.parameters.values()]
    contents = replace(
        model._contents,
        space=Space(dict(zip(parameters, ranges, strict=True))),
        outputs=tuple(outputs),
        fields=(unit,),
        units={"outputs": dict.fromkeys(outputs, unit), "fields": {unit: unit}},
    )
    return rbeim.Model(contents)
