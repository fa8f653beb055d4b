"""Matrices and vectors as terms, beside forms and without a mesh."""

import numpy as np
import pytest
import scipy.io
import skfem
from kit import assert_promises, square
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skfem import BilinearForm, condense, solve
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.fem.groups import Role

K = {"k": rbeim.Range(0.1, 10, scale="log")}


def matrices(element=None):
    basis = square(5, element)
    block = BilinearForm(lambda u, v, w: (w.x[0] > 0.4) * laplace.form(u, v, w))
    parts = [form.assemble(basis) for form in (laplace, block, mass, unit_load)]
    return basis, *parts, basis.get_dofs("left").all()


def with_rows(matrix, dofs, diagonal):
    """As a solver leaves it that replaces rows and keeps the columns."""
    chosen = np.isin(np.arange(matrix.shape[0]), dofs)
    return sparse.diags_array(1.0 * ~chosen) @ matrix + sparse.diags_array(float(diagonal) * chosen)


def test_a_point_load_and_a_matrix_beside_forms():
    basis, stiffness, block, _, load, left = matrices()
    problem, spike = rbeim.Problem(basis, K), basis.point_source(np.array([0.7, 0.3]))
    problem.lhs(laplace)
    problem.lhs(block, lambda mu: mu.k)
    problem.rhs(spike)
    problem.lhs(load[:, None], 2)
    problem.output("spike", sparse.csr_array(spike[None]))
    problem.dirichlet("left")
    expected = solve(*condense(stiffness + 3 * block, spike - 2 * load, D=left))
    reading, spike[:] = spike @ expected, 0
    np.testing.assert_allclose(problem.solve([3]), expected)
    assert problem.evaluate([3])["spike"] == pytest.approx(reading)


def test_a_model_without_a_mesh_is_certified_and_saved_but_not_drawn(tmp_path):
    basis, stiffness, block, _, load, left = matrices()
    problem, values = rbeim.Problem(basis.N, K), np.arange(len(left), dtype=float)
    problem.lhs(stiffness.toarray())
    problem.lhs(block, lambda mu: mu.k)
    problem.rhs(load)
    problem.dirichlet(left[::-1], values)
    given = basis.zeros()
    given[left[::-1]] = values
    expected = solve(*condense(stiffness + 3 * block, load, x=given, D=left))
    np.testing.assert_allclose(problem.solve([3]), expected)
    rbeim.build(problem, 1e-6).save(tmp_path / "model.h5")
    model = rbeim.load(tmp_path / "model.h5")
    assert_promises(problem, model, 8, certified=True)
    with pytest.raises(rbeim.RbeimError, match="without a mesh"):
        model.solve([3]).export(tmp_path / "field.vtu")


@pytest.mark.parametrize("element", [skfem.ElementTriP1(), skfem.ElementTriP2()])
@pytest.mark.parametrize(("sign", "first", "second"), [(1, 1, 0), (-1, -1e5, 0), (-1, 1, 1)])
def test_boundary_rows_and_a_negative_sign_are_ordinary(element, sign, first, second):
    basis, stiffness, block, _, load, left = matrices(element)
    terms = with_rows(sign * stiffness, left, first), with_rows(sign * block, left, second)
    load[left] = first * (1 + basis.doflocs[1, left])
    problem = rbeim.Problem(basis.N, K)
    problem.lhs(terms[0])
    problem.lhs(terms[1], lambda mu: mu.k)
    problem.rhs(load)
    np.testing.assert_allclose(problem.solve([3]), spsolve(terms[0] + 3 * terms[1], load))
    assert problem._assembled().product.kind == "energy"
    for piece in problem._assembled().system.of(Role.STIFFNESS):
        assert piece.sign == 1
        assert np.linalg.eigvalsh(piece.value.toarray())[0] > -1e-12
    assert_promises(problem, rbeim.build(problem, 1e-5), 5, certified=True)


@pytest.mark.parametrize(("inertia", "driven"), [(0, 1), (1, 0), (1, 1)])
def test_boundary_rows_in_time(inertia, driven):
    basis, stiffness, block, capacity, load, left = matrices()
    terms = with_rows(stiffness, left, 1), with_rows(block, left, 0)
    capacity, load[left] = with_rows(capacity, left, inertia), driven
    states = [basis.doflocs[0] ** 2]
    problem = rbeim.Problem(basis.N, K)
    problem.mass(-capacity)
    problem.lhs(-terms[0])
    problem.lhs(terms[1], lambda mu: -mu.k)
    problem.rhs(load, lambda t: -t)
    problem.evolve(1.0, 4, initial=states[0])
    for time in (0.25, 0.5, 0.75, 1):
        matrix = 4 * capacity + terms[0] + 3 * terms[1]
        states.append(spsolve(matrix.tocsr(), 4 * capacity @ states[-1] + time * load))
    np.testing.assert_allclose(problem.solve([3]), states, atol=1e-13)
    if not (inertia and driven):  # or else the boundary values are unknowns
        assert_promises(problem, rbeim.build(problem, 1e-3), 5, certified=True)


def test_an_indefinite_matrix_gets_no_sign():
    problem = rbeim.Problem(2, K)
    problem.lhs([[1, 2], [2, 1]])
    problem.lhs(np.eye(2), lambda mu: mu.k + 1)
    problem.rhs([1, 0])
    np.testing.assert_allclose(problem.solve([1]), [0.6, -0.4])
    assert [each.sign for each in problem._assembled().system.of(Role.STIFFNESS)] == [0, 1]


def test_the_thermal_block_of_the_mor_wiki(shared_data):
    stored = scipy.io.loadmat(shared_data / "matrices" / "thermal_block.mat")
    problem = rbeim.Problem(7488, {"k": rbeim.Range(1e-3, 100, size=4, scale="log")})
    problem.lhs(stored["A0"])
    problem.rhs(-stored["B"])
    for i in range(4):
        problem.lhs(stored[f"A{i + 1}"], lambda mu, i=i: mu.k[i])
        problem.output(f"y{i}", stored["C"][i])
    model = rbeim.build(problem, 1e-2)
    for row, outputs in [
        ([1, 1, 1, 1], [0.7, 0.3, 0.3, 0.7]),
        ([0.01, 100, 1, 0.001], [0.70375157, 0.26456082, 0.27298733, 0.72359574]),
    ]:
        assert list(problem.evaluate(row).values()) == pytest.approx(outputs, abs=1e-8)
        answer = model.solve(row)
        assert answer.certified
        for name, value in zip(answer.outputs, outputs, strict=True):
            assert abs(answer.outputs[name] - value) <= answer.output_errors[name] + 1e-8


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.lhs(np.eye(4)), r"lhs term 2 has the shape \(4, 4\).*3 x 3 matrix"),
        (lambda p: p.rhs(np.eye(3)), "rhs term 2 has the shape.*vector of length 3"),
        (lambda p: p.mass(np.ones(3)), "mass term 1 has the shape.*3 x 3"),
        (lambda p: p.output("y", np.ones((2, 3))), "output 'y' term 1.*each of its vectors"),
        (lambda p: p.rhs([1, np.nan, 1]), "not finite"),
        (lambda p: p.rhs(np.ones(3), boundary="left"), "already assembled"),
        (lambda p: p.lhs(np.eye(3), lambda u: u), "only mu and t"),
        (lambda p: p.lhs(laplace), "needs a mesh"),
        (lambda p: p.probe("p", [0]), "needs a mesh"),
        (lambda p: p.dirichlet("left"), "numbers of dofs from 0 to 2"),
        (lambda p: p.dirichlet([3]), "numbers of dofs from 0 to 2"),
        (lambda p: rbeim.Problem(0, K), "positive number"),
    ],
)
def test_bad_matrices(spoil, message):
    problem = rbeim.Problem(3, K)
    problem.lhs(np.eye(3))
    problem.rhs(np.ones(3))
    with pytest.raises(rbeim.RbeimError, match=message):
        spoil(problem)
        problem.solve([1])
