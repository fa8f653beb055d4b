"""`problem.terms()` tells how each term was split, and keeps users' names as text."""

from xml.etree import ElementTree

import numpy as np
from skfem import Basis, ElementTriP1, LinearForm, MeshTri
from skfem.models.poisson import laplace, unit_load

import rbeim

HOSTILE = "<script>alert(1)</script> & $x$"


def heated(tag="core"):
    mesh = MeshTri().refined(2).with_subdomains({tag: lambda x: x[0] < 0.5})
    problem = rbeim.Problem(Basis(mesh, ElementTriP1()), {"a": (1, 2), "b": (1, 2)})
    problem.lhs(laplace, lambda x, mu: mu.a + mu.b * x[0])
    problem.rhs(unit_load, lambda x, mu: mu.b + 1 / (x[0] + mu.a), subdomain=tag)
    problem.dirichlet()
    return problem


def cells(terms):
    return [[cell.text for cell in row] for row in ElementTree.fromstring(terms._repr_html_())]


def test_each_kind_of_split_is_shown():
    problem = heated()
    problem.lhs(LinearForm(lambda v, w: np.exp(w.u) * w.u * v), subdomain="core")
    problem.lhs(LinearForm(lambda v, w: w.u * w.u.grad[0] * v))
    problem.maximum("hottest")
    rows = cells(problem.terms())
    assert [row[1:] for row in rows[1:6]] == [
        ["2 affine", "none"],
        ["1 affine", "not affine, so interpolated"],
        ["none", "nonlinear, so read at a few points"],
        ["1 of degree two", "none"],
        ["none", "a largest value, so read at its likely places"],
    ]
    assert [row[0] for row in rows[3:5]] == ["lhs term 2 (on 'core')", "lhs term 3"]
    lines = repr(problem.terms()).splitlines()
    assert [line.split() for line in lines] == [" ".join(row).split() for row in rows]


def test_they_are_the_terms_of_the_report_and_a_copy():
    problem = heated()
    problem.terms()[0]["affine"] = 99
    reported = rbeim.build(problem, 1e-2).report.terms
    assert all(a.items() <= b.items() for a, b in zip(problem.terms(), reported, strict=True))
    assert problem.terms()[0]["affine"] == 2


def test_names_stay_text():
    problem = heated(HOSTILE)
    problem.output(HOSTILE, unit_load)
    labels = [row[0] for row in cells(problem.terms())]
    assert sum(HOSTILE in label for label in labels) == 2
    assert "<script" not in problem.terms()._repr_html_() + problem._repr_html_()
