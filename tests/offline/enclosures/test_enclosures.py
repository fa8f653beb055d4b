"""Strips, rounding bounds and remainders, against arithmetic with 60 digits."""

import mpmath as mp
import numpy as np
import pytest
from kit import line, poisson
from scipy import sparse
from skfem import BilinearForm
from skfem.models.poisson import laplace, unit_load

from rbeim.offline.certification.enclosures import chebyshev, strips
from rbeim.offline.certification.enclosures.formula import Formula
from rbeim.offline.certification.enclosures.majorants import Majorant
from rbeim.offline.certification.enclosures.patches import close_bounds, enclose
from rbeim.offline.certification.enclosures.remainders import Remainder
from rbeim.offline.certification.enclosures.strips import Strip
from rbeim.offline.certification.enclosures.tapes import TapeWriter, split_amplitude
from rbeim.offline.hyperreduction.interpolation import Interpolation, extended
from rbeim.parameters import Box
from rbeim.tape import Op
from rbeim.tape.opcodes import FIRST_BINARY, FIRST_UNARY
from rbeim.tape.operands import operands


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(60), np.errstate(all="ignore"):
        yield


def angle(y, x):
    if x.real > 0 and abs(y) < abs(x):
        return mp.atan(y / x)
    return mp.atan2(y.real, x.real) + mp.atan((y * x.real - x * y.real) / (x * x.real + y * y.real))


# The analytic continuation of each operation from the real axis.
EXACT = {
    **{
        op: getattr(mp, op.name.lower().replace("arc", "a"))
        for op in Op
        if Op.SQRT <= op <= Op.ARCTANH or op in (Op.ERF, Op.ERFC)
    },
    Op.CBRT: lambda z: mp.sign(z.real) * (mp.sign(z.real) * z) ** mp.mpf(1 / 3),
    Op.COPY: lambda z: z,
    Op.NEGATIVE: lambda z: -z,
    Op.ABSOLUTE: lambda z: z if z.real >= 0 else -z,
    Op.SIGN: lambda z: mp.sign(z.real),
    Op.FLOOR: lambda z: mp.floor(z.real),
    Op.RINT: lambda z: mp.nint(z.real),
    Op.ADD: lambda a, b: a + b,
    Op.SUBTRACT: lambda a, b: a - b,
    Op.MULTIPLY: lambda a, b: a * b,
    Op.DIVIDE: lambda a, b: a / b,
    Op.POWER: lambda a, b: a**b,
    Op.MINIMUM: lambda a, b: a if a.real < b.real else b,
    Op.MAXIMUM: lambda a, b: a if a.real > b.real else b,
    Op.ARCTAN2: angle,
    Op.HYPOT: lambda a, b: mp.sqrt(a * a + b * b),
    Op.LESS: lambda a, b: mp.mpf(a.real < b.real),
    Op.LESS_EQUAL: lambda a, b: mp.mpf(a.real <= b.real),
    Op.EQUAL: lambda a, b: mp.mpf(a.real == b.real),
}


def test_every_operation_of_a_tape_is_tested_or_refused():
    assert {op for op in Op if op >= FIRST_BINARY} - set(EXACT) == {Op.REMAINDER}


def random_strips(generator, count):
    """Of many sizes. Some are single numbers, which only the outward rounding can enclose."""
    low = generator.choice([-1, 1], count) * 10 ** generator.uniform(-2, 1.4, count)
    width, height = 10 ** generator.uniform(-3, 0.7, (2, count)) * (np.arange(count) % 4 > 0)
    return Strip(low, low + width, height * (np.arange(count) % 4 > 1))


def members(strip, index, generator, count):
    """Points of one strip, many of them on its edge."""
    low, high, height = (mp.mpf(float(each[index])) for each in strip)
    for s, t in generator.uniform(-0.5, 1.5, (count, 2)).clip(0, 1).tolist():
        yield mp.mpc(low + s * (high - low), (2 * mp.mpf(t) - 1) * height)


def assert_encloses(found, function, arguments, generator):
    found = Strip(*np.broadcast_arrays(*found))
    enclosed = np.flatnonzero(np.isfinite(found.modulus))
    assert len(enclosed) >= 15
    for index in enclosed:
        low, high, height = (float(each[index]) for each in found)
        for point in zip(*(members(e, index, generator, 5) for e in arguments), strict=True):
            value = mp.mpc(function(*point))
            assert low <= value.real <= high, point
            assert abs(value.imag) <= height + 1e-55 * abs(value), point
        if all(e.low[index] == e.high[index] and not e.height[index] for e in arguments):
            assert high - low <= 1e-10 * max(abs(high), 1)


@pytest.mark.parametrize("op", EXACT, ids=lambda op: op.name)
def test_a_strip_holds_every_value(op):
    generator = np.random.default_rng(op)
    arguments = [random_strips(generator, 80) for _ in range(1 if op >= FIRST_UNARY else 2)]
    found = (strips.unary if op >= FIRST_UNARY else strips.binary)(op, *arguments)
    assert_encloses(found, EXACT[op], arguments, generator)


@pytest.mark.parametrize("exponent", [-3, -1, 2, 5, 6])
def test_a_whole_power_takes_negative_numbers(exponent):
    generator = np.random.default_rng(abs(exponent))
    base = random_strips(generator, 60)
    found = strips.binary(Op.POWER, base, strips.exact(float(exponent)))
    assert_encloses(found, lambda z: z**exponent, [base], generator)


@pytest.mark.parametrize(
    ("op", "strip"),
    [
        *((op, (-0.1, 1, 0)) for op in (Op.SQRT, Op.CBRT, Op.LOG, Op.ABSOLUTE, Op.SIGN, Op.FLOOR)),
        *((op, (0, 1, 0)) for op in (Op.SQRT, Op.ARCSIN, Op.ARCCOS, Op.ARCTANH, Op.RINT)),
        *((op, (-0.1, 0.1, 1)) for op in (Op.ARCTAN, Op.ARCSINH)),
        (Op.TANH, (-0.1, 0.1, 1.58)),
        (Op.TAN, (1.5, 1.6, 0)),
        (Op.LOG1P, (-1, 0, 0)),
        (Op.ARCCOSH, (1, 2, 0)),
    ],
)
def test_a_strip_around_a_singularity_has_no_enclosure(op, strip):
    assert strips.unary(op, Strip(*np.array(strip, float))).modulus == np.inf


def exact_value(formula, row, point):
    registers = {i: mp.mpf(float(e[point] if e.ndim else e)) for i, e in formula.fixed.items()}
    for index in formula.varying:
        op, *rest = code = formula.tape.code[index].tolist()
        arguments = [registers[each] for each in operands(*code)]
        if op == Op.PARAMETER:
            registers[index] = row[rest[0]]
        elif op == Op.WHERE:
            registers[index] = arguments[1] if arguments[0] else arguments[2]
        else:
            registers[index] = EXACT[op](*arguments)
    return registers[formula.tape.results[0]]


@pytest.mark.parametrize("op", EXACT, ids=lambda op: op.name)
def test_a_rounding_bound_covers_an_argument_that_is_off(op):
    """The argument is off by far more than its rounding, so that this tests each slope."""
    generator, writer, off = np.random.default_rng(op), TapeWriter(), 1e-7
    count = 1 if op >= FIRST_UNARY else 2
    tape = writer.tape([writer.apply(op, *(writer.apply(Op.PARAMETER, i) for i in range(count)))])
    formula = Formula(tape, list(range(count)), 1, list(range(count + 1)), {})
    rows = np.array([random_strips(generator, 60).low for _ in range(count)])
    intervals = [(Strip(e - 2 * off, e + 2 * off, np.zeros(())), np.array(off)) for e in rows]
    errors = formula.ranges(intervals, np.zeros((), int))[2][0]
    values = formula.values(list(rows), np.zeros((), int))[0]
    assert np.isfinite(errors).sum() >= 8
    for index in np.flatnonzero(np.isfinite(errors)):
        row = [mp.mpf(e) + off * generator.choice([-1, 1]) for e in rows[:, index].tolist()]
        assert abs(exact_value(formula, row, 0) - values[index]) <= errors[index]


COEFFICIENTS = {
    "pole nearby": lambda x, mu: 1 / np.hypot(x[0] + mu.a, mu.b - 0.05),
    "front": lambda x, mu: np.tanh(8 * (x[0] - mu.a)) + np.sin(5 * mu.b * x[0]),
    "cancelling": lambda x, mu: (np.exp(1e-6 * mu.a * x[0]) - 1) * 1e6 + mu.b ** (x[0] + 1),
    "pieces": lambda x, mu: np.where(x[0] < 0.5, np.log(mu.a + x[0]), np.abs(x[0] + mu.b) ** 1.5),
}


def enclosed(coefficient, cells=12):
    problem = poisson(line(cells), {"a": (0.1, 1), "b": (0.1, 1)}, source=coefficient)
    system = problem._assembled().system
    group = system.groups[0]
    formula = Formula.of(group.tape, group.data, np.ones(3), system.externals)
    box, own = system.space.box, formula.columns
    box = Box(box.low[own], box.high[own], box.logarithmic[own])
    return system, group, box, enclose(formula, box, ["ab"[each] for each in own])


def interpolation_of(system, group, rows, error, kind="eim"):
    samples = np.transpose([system.weight(group, np.append(row, 0)) for row in rows])
    found = extended(Interpolation.empty(group), group, samples, error, kind)[0]
    return Interpolation(found.basis, found.functionals, fine=found.count)


@pytest.mark.parametrize("name", COEFFICIENTS)
def test_a_patch_bounds_its_formula_and_the_rounding_of_the_tape(name):
    system, group, _, enclosure = enclosed(COEFFICIENTS[name])
    generator, (low, high) = np.random.default_rng(0), close_bounds(enclosure)
    for patch in enclosure.patches:
        for row in np.vstack([patch.box.corners(4, generator), patch.box.random(4, generator)]):
            point, column = generator.integers(len(low)), generator.integers(len(row))
            value = exact_value(enclosure.formula, exact := list(map(mp.mpf, row)), point)
            assert low[point] <= value <= high[point]
            assert abs(system.weight(group, np.append(row, 0))[point] - value) <= patch.rounding
            turn = patch.radii[column] * mp.expjpi(generator.uniform(0, 2))
            ends = patch.box.low[column], patch.box.high[column]
            exact[column] = np.mean(ends) + np.ptp(ends) / 4 * (turn + 1 / turn)
            assert abs(exact_value(enclosure.formula, exact, point)) <= patch.moduli[column]


@pytest.mark.parametrize(("error", "kind"), [(1e-2, "geim"), (1e-7, "eim"), (1e-15, "eim")])
@pytest.mark.parametrize("name", COEFFICIENTS)
def test_a_remainder_is_bounded_closely_at_each_point(name, error, kind):
    system, group, box, enclosure = enclosed(COEFFICIENTS[name])
    generator = np.random.default_rng(1)
    level = interpolation_of(system, group, box.random(60, generator), error, kind)
    remainder = Remainder(enclosure, level)
    rows = np.vstack([box.corners(4, generator), box.outskirts(3000, generator)])
    sampled = remainder.sampled(rows)
    bound, worst = remainder.bound(box.low, box.high, sampled)
    assert (bound >= sampled).all()
    assert (
        np.linalg.norm(bound) <= 5 * np.linalg.norm(sampled) + 1e4 * enclosure.patches[0].rounding
    )
    cardinal, functionals = map(mp.matrix, (remainder.cardinal, remainder.functionals.toarray()))
    for row in worst[:2]:
        exact = list(map(mp.mpf, row))
        values = mp.matrix([exact_value(enclosure.formula, exact, p) for p in range(len(bound))])
        left = values - cardinal * (functionals * values)
        assert all(abs(left[point]) <= most for point, most in enumerate(bound))


def test_a_spike_between_all_samples_is_enclosed():
    def spike(x, mu):
        return np.sin(mu.a * x[0]) + np.exp(-(((mu.a - 0.4321) / 1e-4) ** 2) - 9 * x[0] * mu.a)

    system, group, box, enclosure = enclosed(spike)
    rows = np.linspace(0.1, 1, 40)[:, None]
    remainder = Remainder(enclosure, interpolation_of(system, group, rows * [1, 1], 1e-6))
    sampled, at_spike = remainder.sampled(rows), remainder.sampled(np.array([[0.4321]]))
    bound, worst = remainder.bound(box.low, box.high, sampled)
    assert at_spike.max() > 1e4 * sampled.max() and (bound >= at_spike).all()
    assert abs(worst[0, 0] - 0.4321) < 1e-4


def test_the_truncation_bound_holds_for_a_low_degree():
    """1/(3 − μ) is at most 1 within the ellipse whose half axes sum to 2 + √3."""
    radius, dense = 2 + np.sqrt(3), np.linspace(-1, 1, 2001)
    for degree in (1, 2, 5, 9):
        grid = chebyshev.Grid([-1.0], [1.0], [degree])
        fit = np.polynomial.Chebyshev.fit(grid.axes[0], 1 / (3 - grid.axes[0]), degree)
        error = np.abs(fit(dense) - 1 / (3 - dense)).max()
        assert error <= chebyshev.truncation([degree], [radius], [1.0])
        assert grid.largest(1 / (3 - grid.axes[0][None])) == pytest.approx(
            abs(fit.coef).sum(), 1e-4
        )


def test_an_amplitude_times_its_profile_is_the_coefficient():
    def source(x, mu):
        return mu.b * np.exp(mu.a * x[0]) / (1 + mu.b**2) / (x[0] + mu.a)

    system = poisson(line(6), {"a": (0.1, 1), "b": (0.1, 1)}, source=source)._assembled().system
    group, point = system.groups[0], np.array([0.3, 0.7, 0.0])
    amplitude, profile, _ = split_amplitude(group.tape)
    assert profile.reads(Op.PARAMETER) == {0} and not amplitude.reads(Op.DATA)
    product = amplitude.values(point, system.externals) * profile.values(
        point, system.externals, group.data
    )
    assert product[0] == pytest.approx(system.weight(group, point), 1e-14)


@pytest.mark.parametrize("form", ["diffusion", "convection", "load"])
def test_a_majorant_covers_the_worst_signs(form):

    problem = poisson(line(7), {"a": (0.1, 1)})
    forms = {"diffusion": laplace, "convection": BilinearForm(lambda u, v, _: u.grad[0] * v)}
    add = problem.lhs if form in forms else problem.rhs
    add(forms.get(form, unit_load), lambda x, mu: np.exp(mu.a * x[0]))
    assembled, generator = problem._assembled(), np.random.default_rng(0)
    integrand, product = assembled.system.groups[0].integrand, assembled.product
    bound, trial = generator.random(np.prod(integrand.shape)), generator.normal(size=(3, 8))
    rows = Majorant(integrand).rows(bound, product, trial)[0]
    inverse, ratios = np.linalg.inv(product.restricted.toarray()), []
    for _ in range(300):
        term = integrand.assemble(
            bound * np.sign(generator.normal(generator.normal(), size=len(bound)))
        )
        z = generator.normal(size=rows.shape[1])
        residual = (term @ (z @ trial) if sparse.issparse(term) else term * z)[product.free]
        ratios.append(np.sqrt(residual @ inverse @ residual) / np.linalg.norm(rows @ z))
    assert 0.3 < max(ratios) <= 1
