"""The exported C as a user links and calls it."""

import re
import shutil
import subprocess
from dataclasses import make_dataclass, replace

import numpy as np
import pytest
from export_kit import (
    HOSTILE,
    STRICT,
    Exported,
    assert_agrees,
    assert_steps_agree,
    compile_c,
    renamed,
    rows_for,
    run,
    stored,
)
from kit import blocks, heating, line, poisson, sliding, square, unfinished
from skfem import Functional
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.errors import FileError, InputError, RbeimError
from rbeim.online.kernels.data.layout import Cell, Status, reals

LIBM = "sqrt exp log pow hypot sin cos floor fmod rint"
FROM_THE_COMPILER = "memcpy memmove memset __stack_chk_fail _GLOBAL_OFFSET_TABLE_"


@pytest.mark.parametrize(
    ("kind", "flags"),
    [
        ("hp", "-O2"),
        pytest.param("transient_nonlinear", "-O3 -march=native", marks=pytest.mark.slow),
        pytest.param("enclosed_saddle_point", "-O2 -U__SSE2__", marks=pytest.mark.slow),  # no lanes
    ],
)
def test_optimised_c_has_no_state_no_recursion_and_needs_only_libm(kind, flags, tmp_path):
    model = stored(kind)
    exported = Exported(model, tmp_path, flags=[*flags.split(), "-save-temps=obj"])
    assert_agrees(exported, rows_for(model))
    listing = subprocess.check_output(["nm", *tmp_path.glob("*model.o")], text=True)
    symbols = [line.split()[-2:] for line in listing.splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtRrU")  # code, constants, and what it needs
    assert {name for kind, name in symbols if kind == "U"} <= {
        *f"{LIBM} {FROM_THE_COMPILER}".split()
    }
    assert all(name.startswith("model_") for kind, name in symbols if kind in "TR")
    # Without prototypes, a function can call only itself and those before it.
    code = re.sub(r"/\*.*?\*/", "", (tmp_path / "model.c").read_text(), flags=re.S)
    bodies = re.findall(r"^\w[^\n(]* \*?(\w+)\([^{;]*\)\n\{\n(.*?)^\}", code, re.S | re.M)
    assert len(bodies) > 30 and not re.search(r"^static [^={]*\);", code, re.M)
    assert not [name for name, body in bodies if re.search(rf"\b{name}\(", body)]


def test_a_file_holds_only_the_routines_of_its_model(tmp_path):
    words = {"newton", "march", "constrained_bound", "least_ratios", "saddle_gains", "read_group"}
    for kind, used in (
        ("affine", set()),
        ("pointwise", {"least_ratios"}),
        ("transient", {"march"}),
    ):
        stored(kind).export(tmp_path / "model.c")
        assert words & set(re.findall(r"(\w+)\(", (tmp_path / "model.c").read_text())) == used


def test_two_models_link_into_one_program(tmp_path):
    """The names are such that `measure_step` and `model_2_x_2_solve` are public."""
    first, second = stored("transient"), stored("affine")
    first.export(tmp_path / "measure.c")
    second.export(tmp_path / "2 x-2.c")
    (tmp_path / "main.c").write_text(
        """#include <stdio.h>
        #include "measure.h"
        #include "2 x-2.h"
        int main(void) {
            static measure_work work; static model_2_x_2_work other;
            measure_answer a; model_2_x_2_answer b;
            const double row[] = {0.2, 0.4, 0.6, 0.8};
            if (measure_solve(row, &a, &work) || model_2_x_2_solve(row, &b, &other)) return 1;
            printf("%.17g %.17g %g %s", a.outputs[0], b.outputs[0], a.time, measure_message(3));
            return 0;
        }\n"""
    )
    said = run(compile_c(tmp_path, "main.c", "measure.c", "2 x-2.c", flags=[])).decode().split()
    late, steady = (each.solve([0.2, 0.4, 0.6, 0.8]).outputs["mean"] for each in (first, second))
    assert [*map(float, said[:3])] == pytest.approx([late[-1], steady, 0.2], rel=1e-12)
    assert said[-1] == "singular"
    if shutil.which("g++"):
        command = ["g++", "-fsyntax-only", "-Wall", "-Werror", "-x", "c++", "main.c"]
        subprocess.run(command, cwd=tmp_path, check=True)


def test_users_names_stay_text(tmp_path):
    lines, expected = [], b""
    for i, name in enumerate(HOSTILE):
        model = renamed(stored("eim"), ["int", "温度"], [name], name)
        model.export(tmp_path / f"модель{i}.c")
        prefix = f"u043cu043eu0434u0435u043bu044c{i}"
        texts = [f"{prefix}_{each}" for each in ("output_names", "parameter_units", "field_names")]
        lines += [f"fwrite({each}[0], sizeof {each}[0], 1, stdout);" for each in texts]
        expected += 3 * (name.encode() + b"\0")
        assert (tmp_path / f"модель{i}.h").read_bytes().isascii()
    includes = "".join(f'#include "модель{i}.h"\n' for i in range(len(HOSTILE)))
    main = f"#include <stdio.h>\n{includes}int main(void) {{\n" + "\n".join(lines) + "return 0; }\n"
    (tmp_path / "main.c").write_text(main, encoding="utf-8")
    assert run(compile_c(tmp_path, *tmp_path.glob("*.c"), flags=[])) == expected


@pytest.mark.slow
def test_external_functions_are_declared_for_the_user_to_link(tmp_path):
    soft, wave = rbeim.external("*/ soft", np.sinh), rbeim.external("__ soft", np.hypot)
    problem = poisson(square(4), {"n": (0, 2)}, lambda mu: 1 + wave(mu.n, 1.0))
    problem.rhs(unit_load, lambda x, mu: 30 * wave(mu.n, 3 * x[0]))
    problem.lhs(unit_load, lambda u: soft(u))
    model = rbeim.build(problem, 1e-2)
    first, second = "model_external____soft", "model_external____soft_"
    (tmp_path / "mine.c").write_text(
        f'#include <math.h>\n#include "model.h"\n'
        f"double {first}(double x, double y) {{ return hypot(x, y); }}\n"
        f"double {second}(double x) {{ return sinh(x); }}\n"
    )
    assert not assert_agrees(Exported(model, tmp_path, "mine.c"), rows_for(model)).status[:-8].any()
    assert f"{first}(double, double); /* __ soft */" in (tmp_path / "model.h").read_text()
    with pytest.raises(InputError, match=r"external functions \['\*/ soft', '__ soft'\]"):
        model.export(tmp_path / "model.fmu")


@pytest.mark.slow
def test_a_complex_output_is_two_entries_with_one_error_figure(tmp_path):
    problem = poisson(square(4), {"k": (1, 30)}, 1 + 0.1j)
    problem.lhs(mass, lambda mu: -mu.k)
    problem.output("mean_re", Functional(lambda w: abs(w.u) ** 2))
    model = rbeim.build(problem, 1e-2)
    rows = rows_for(model)
    found, answer = assert_agrees(Exported(model, tmp_path), rows), model.solve(rows[9])
    (mean, power), (error, other) = answer.outputs.values(), answer.output_errors.values()
    assert found.outputs[9] == pytest.approx([mean.real, mean.imag, power], rel=1e-9)
    assert found.output_errors[9] == pytest.approx([error, error, other], rel=1e-6)
    assert '{"mean_re_", "mean_im", "mean_re"}' in (tmp_path / "model.c").read_text()


def not_finite():
    return poisson(square(4), {"a": (1, 2)}, lambda mu: np.sqrt(mu.a)), [[-1], [0], [1]]


def diverging():
    problem = poisson(square(4), {"a": (0.5, 2)}, source=0)
    problem.rhs(unit_load, lambda u, mu: mu.a * np.exp(u))
    return problem, [[1], [50], [1e300]]


def resonant():
    problem = poisson(line(8), {"k": (5, 15)})
    problem.lhs(mass, lambda mu: -mu.k)
    pole = 6 * 64 * (1 - np.cos(np.pi / 8)) / (2 + np.cos(np.pi / 8))  # of linear elements
    return problem, [[6], [pole * (1 + 1e-12)], [pole * (1 + 1e-3)], [14]]


@pytest.mark.parametrize(
    ("make", "statuses"),
    [
        (not_finite, {Status.NOT_FINITE, Status.SINGULAR}),
        (diverging, {Status.DIVERGED}),
        (resonant, {Status.RESONANT}),
    ],
)
@pytest.mark.slow
def test_failures_have_the_statuses_of_python(make, statuses, tmp_path):
    problem, rows = make()
    exported = Exported(unfinished(problem, 1e-2), tmp_path)
    for estimate in (True, False):
        found = assert_agrees(exported, np.array(rows, float), estimate=estimate, extrapolate=True)
        assert set(found.status) == {0, *statuses}


def coarse_in_time():
    """Certified, with errors far over round-off."""
    return rbeim.build(heating(blocks(6), steps=3, initial=lambda x: x[0] * (1 - x[0])), 3e-2)


def hp_in_time():
    model = rbeim.build(heating(sliding(4), steps=3), 3e-2, hp=3)
    assert model.cells > 1
    return model


@pytest.mark.parametrize(
    "kind",
    [
        "transient_nonlinear",
        "nonlinear_fields_in_time",
        "reaction_in_time",
        *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("hp", "coarse")),
    ],
)
def test_steps_with_changing_parameters_agree_with_the_stepper(kind, tmp_path):
    model = {"hp": hp_in_time, "coarse": coarse_in_time}.get(kind, lambda: stored(kind))()
    assert_steps_agree(Exported(model, tmp_path))


@pytest.mark.slow
def test_a_model_without_outputs_and_with_no_basis(tmp_path):
    problem = rbeim.Problem(square(2), {"a": (1, 2)})
    problem.lhs(laplace)
    problem.dirichlet(value=lambda mu: mu.a)
    model = unfinished(problem)
    assert model.size == 0
    assert_agrees(Exported(model, tmp_path, field=True, flags=["-O2"]), rows_for(model, 20))


def test_a_member_of_the_layout_that_the_c_lacks_is_refused_by_name(tmp_path):
    contents = stored("affine")._contents
    later = make_dataclass(
        "Later", [("novelty", np.ndarray, reals("novelty"))], bases=(Cell,), frozen=True, eq=False
    )
    model = stored("affine")
    cells = (later(**vars(contents.reduced.cells[0]), novelty=np.zeros(2)),)
    model._contents = replace(contents, reduced=replace(contents.reduced, cells=cells))
    with pytest.raises(InputError, match=r"no routine for its Cell\.novelty"):
        model.export(tmp_path / "model.c")


def test_fast_math_is_refused_since_it_would_let_nan_through(tmp_path):
    stored("affine").export(tmp_path / "model.c")
    command = ["gcc", *STRICT, "-ffast-math", "-fsyntax-only", "model.c"]
    assert (
        "without -ffast-math"
        in subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    )


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("model.h", {}, r"end in \.c or \.fmu"),
        (".c", {}, r"end in \.c or \.fmu"),
        ("math.c", {}, "header of the C library"),
        ('a"b.c', {}, "cannot include"),
        ("model.c", {"platforms": ["win64"]}, "for an FMU"),
        ("model.fmu", {"field": True}, "not the field"),
        ("model.fmu", {"platforms": "windows"}, "unknown platform 'windows'"),
        ("model.fmu", {"platforms": 64}, "list of names"),
        ("absent/model.c", {}, "cannot write"),
        pytest.param("x" * 300 + ".c", {}, "cannot write", id="long.c"),
        pytest.param("я" * 60 + ".fmu", {}, "too long", id="long.fmu"),
    ],
)
def test_a_bad_request_writes_nothing(name, options, message, tmp_path):
    with pytest.raises(RbeimError, match=message):
        stored("affine").export(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["pump.c", "pump.h"])
def test_a_file_that_is_not_ours_is_kept(name, tmp_path):
    model = stored("affine")
    model.export(tmp_path / "model.c")
    model.export(tmp_path / "model.c")
    (tmp_path / name).write_text("int pump(void);\n")
    with pytest.raises(FileError, match=f"replace .*{name}"):
        model.export(tmp_path / "pump.c")
    assert [each.read_text() for each in tmp_path.glob("pump.*")] == ["int pump(void);\n"]


def test_no_name_makes_a_public_word_of_a_private_one(tmp_path):
    """As the name TOTAL would of `TOTAL_KNOWN`, since `NAME_KNOWN` is public."""
    model = stored("transient_nonlinear")
    model.export(tmp_path / "model.c")
    code = "".join(each.read_text() for each in tmp_path.iterdir())
    words, ends = set(re.findall(r"\w+", code)), set(re.findall(r"\bmodel(_\w+)", code))
    names = {word.removesuffix(end) for word in words for end in ends if word.endswith(end)}
    assert "TOTAL" in names
    for name in names:
        model.export(tmp_path / f"{name}.c")
    subprocess.run(["gcc", *STRICT, "-fsyntax-only", *tmp_path.glob("*.c")], check=True)
