"""The viewer's routes, over a real socket on loopback."""

import json
import signal
import socket
import subprocess
import sys
from base64 import b64decode
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import pytest
import skfem as fem
from flow_kit import two_fluids
from skfem.helpers import ddot, grad
from skfem.models.poisson import laplace, unit_load

import rbeim
from rbeim.errors import InputError
from rbeim.view import server

pytest.importorskip("starlette")
pytest.importorskip("uvicorn")


def ask(url, route, body=None, headers=None):
    connection = HTTPConnection(urlsplit(url).netloc, timeout=60)
    body = json.dumps(body) if isinstance(body, dict) else body
    try:
        connection.request("GET" if body is None else "POST", route, body, headers or {})
        response = connection.getresponse()
        return response.status, json.loads(response.read(), parse_constant=pytest.fail)
    finally:
        connection.close()


def unpacked(text, dtype="<f8"):
    return np.frombuffer(b64decode(text), dtype)


@pytest.fixture(scope="module")
def url(plate):
    with server.running(plate, "plate") as (url, _):
        yield url


def test_the_description(url, plate):
    _, model = ask(url, "/api/model")
    name = plate.outputs[0]
    first = {"name": name, "low": 0.1, "high": 10, "scale": "log", "reference": 1}
    assert model["parameters"][0] == first
    assert (model["outputs"], model["components"], model["times"]) == ([name], ["u"], None)


def test_an_answer_is_that_of_the_solver_to_the_last_bit(url, plate):
    mu = dict(zip(plate.parameters, [3.3, 0.41], strict=True))
    answer, (_, reply) = plate.solve(mu), ask(url, "/api/solve", {"parameters": mu, "field": "u"})
    np.testing.assert_allclose(unpacked(reply.pop("field")), answer.field(), atol=1e-16)
    members = "outputs", "output_errors", "error", "relative_error", "certified"
    assert reply == {name: getattr(answer, name) for name in members}
    request = {"parameters": [11, 0.5], "extrapolate": True, "estimate": False}
    _, reply = ask(url, "/api/solve", request)
    assert reply["outputs"] == plate.solve([11, 0.5], extrapolate=True, estimate=False).outputs
    assert reply["error"] is None and "field" not in reply


def test_a_solid_sends_only_its_skin(cube):
    with server.running(cube, "cube") as (url, _):
        _, mesh = ask(url, "/api/mesh")
        _, reply = ask(url, "/api/solve", {"parameters": [3], "field": 0})
    points = unpacked(mesh["points"]).reshape(-1, 3)
    assert len(points) == 5**3 - 3**3
    faces = points[unpacked(mesh["cells"], "<i4").reshape(-1, mesh["corners"])]
    np.testing.assert_allclose(np.linalg.norm(faces - np.roll(faces, 1, axis=1), axis=2), 0.25)
    np.testing.assert_allclose(unpacked(reply["field"]), points @ [3, 0, 2], atol=1e-5)


def test_a_trajectory(warming):
    with server.running(warming, "warming") as (url, _):
        _, reply = ask(url, "/api/solve", {"parameters": {"a": 2}, "field": "u", "step": 1})
    np.testing.assert_allclose(reply["outputs"]["mean"], [0.5, 1.5, 2.5, 3.5, 4.5], atol=1e-4)
    assert unpacked(reply["field"]).min() == pytest.approx(1)


def test_an_element_without_a_picture_still_answers(harmonic):
    class Inward(fem.ElementTriP2):
        def lbasis(self, X, i):
            if not X.all():
                raise NotImplementedError("inside only")
            return super().lbasis(X, i)

    with server.running(harmonic(fem.MeshTri().refined(), Inward()), "inward") as (url, _):
        assert ask(url, "/api/solve", {"parameters": [2]})[0] == 200
        status, reply = ask(url, "/api/mesh")
    assert status == 400 and "Inward: inside only" in reply["message"]


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        ("{", 400, "not valid JSON"),
        (b"\xff\xfe\xfd", 400, "not valid JSON"),
        pytest.param("[" * 100_000, 400, "not valid JSON", id="deep"),
        ("[1, 0.5]", 400, "a JSON object"),
        ("{}", 400, 'no "parameters"'),
        ('{"parameters": {"c": 0.4, "c": 0.5}}', 400, "given twice"),
        ('{"parameters": [NaN, 0.5]}', 400, "not finite"),
        ('{"parameters": {"\\ud800": 1}}', 400, "unknown parameter"),
        ({"parameter": [1, 0.5]}, 400, "did you mean 'parameters'"),
        ({"parameters": [1, 0.9]}, 400, "'c' is 0.9, outside its range"),
        ({"parameters": [1]}, 400, "one value for each"),
        ({"parameters": ["1", 0.5]}, 400, "real numbers"),
        ({"parameters": [10**400, 0.5]}, 400, "real numbers"),
        ({"parameters": [True, 0.5]}, 400, "not true or false"),
        ({"parameters": [1, 0.9], "extrapolate": "no"}, 400, "must be true or false"),
        ({"parameters": [1, 0.5], "field": "v"}, 400, "unknown component 'v'"),
        ({"parameters": [1, 0.5], "displacement": "u"}, 400, "unknown vector field"),
        ({"parameters": [1, 0.5], "field": 0, "cut": {}}, 400, "three dimensions"),
        ({"parameters": [1, 0.5], "step": 0}, 400, "steady"),
        pytest.param(" " * (2**20 + 1), 413, "larger than", id="large"),
        (None, 405, "Method Not Allowed"),
    ],
)
def test_a_bad_request_is_told_its_fault(url, body, status, cause):
    answered, reply = ask(url, "/api/solve", body)
    assert answered == status and cause in reply["message"]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1234", "Origin": "http://localhost:1234"}, 200),
        ({"Host": "example.test"}, 403),
        ({"Host": "127.0.0.1.example.test"}, 403),
        ({"Origin": "http://example.test"}, 403),
    ],
)
def test_other_sites_are_refused(url, headers, status):
    assert ask(url, "/api/model", headers=headers)[0] == status


def test_a_singular_system_and_a_replaced_file(rod, tmp_path):
    problem = rbeim.Problem(
        fem.Basis(fem.MeshLine().refined(2), fem.ElementLineP1()), {"a": (1, 3)}
    )
    problem.lhs(laplace, lambda mu: mu.a)
    problem.rhs(unit_load)
    problem.dirichlet()
    rbeim.build(problem).save(tmp_path / "model.h5")
    with server.running(rbeim.load(tmp_path / "model.h5"), "model") as (url, _):
        status, reply = ask(url, "/api/solve", {"parameters": [0], "extrapolate": True})
        assert status == 422 and "at a=0" in reply["message"]
        rod.save(tmp_path / "model.h5")
        status, reply = ask(url, "/api/solve", {"parameters": [2], "field": "u"})
        assert status == 500 and "was replaced" in reply["message"]


def test_only_the_viewer_files_are_served(url):
    assert ask(url, "/../app.py")[0] == 404


def test_what_keeps_it_from_starting(rod, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="in use"):
        server.serve(rod, port=taken.getsockname()[1], browser=False)
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    with pytest.raises(rbeim.RbeimError, match="`view` extra"):
        server.serve(rod, browser=False)


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_the_command_prints_its_url_and_ends_on_an_interrupt(rod, tmp_path):
    rod.save(tmp_path / "rod.h5")
    # A test run in the background would hand on its habit of ignoring the signal.
    program = """
import signal, typer
from rbeim.cli.pages import view
signal.signal(signal.SIGINT, signal.default_int_handler)
typer.run(view)
"""
    command = [sys.executable, "-c", program, tmp_path / "rod.h5", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = process.stdout.readline().strip()
            assert url.startswith("http://127.0.0.1:")
            assert ask(url, "/api/model")[1]["name"] == "rod.h5"
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
        finally:
            process.kill()


def test_arrows_are_the_velocity_at_evenly_spread_nodes():
    problem = two_fluids(20)
    model = rbeim.build(problem, 1e-2)
    with server.running(model, "flow") as (url, _):
        about = ask(url, "/api/model")[1]
        arrows = ask(url, "/api/solve", {"parameters": [2], "arrows": "velocity"})[1]["arrows"]
        status, refusal = ask(url, "/api/solve", {"parameters": [2], "arrows": "pressure"})
        assert ask(url, "/api/solve", {"parameters": [2]})[1]["field_errors"] == (
            model.solve([2]).field_errors
        )
    assert (about["vectors"], about["multipliers"]) == (["velocity"], ["pressure"])
    assert status == 400 and "vector field" in refusal["message"]
    points, vectors = (unpacked(arrows[name]).reshape(-1, 2).T for name in ("points", "vectors"))
    velocity, basis = problem.basis.split(model.solve([2]).field())[0]
    np.testing.assert_allclose(vectors.ravel(), basis.probes(points) @ velocity, atol=1e-12)
    assert 600 < np.histogram2d(*points, 2)[0].min() * 4 < 800


def test_a_complex_answer(wave):
    name = wave.outputs[0]
    with server.running(wave, "wave") as (url, _):
        model, mesh = ask(url, "/api/model")[1], ask(url, "/api/mesh")[1]
        assert model["complex_outputs"] == [name] and model["magnitudes"] == ["|u|", "|slope|"]
        assert model["complex_components"] == model["components"][:-1]
        x, y = unpacked(mesh["points"]).reshape(-1, 2).T
        u, request = 2 * x + 1j * y - 1.5 - 0.5j, {"parameters": [2, 2], "arrows": "u"}
        for part, expected in ((None, abs(u)), ("real", u.real), ("imag", u.imag)):
            _, reply = ask(url, "/api/solve", request | {"field": "u[0]", "part": part})
            np.testing.assert_allclose(unpacked(reply["field"]), expected, atol=1e-5)
        x, y, along, up = (
            each
            for key in ("points", "vectors")
            for each in unpacked(reply["arrows"][key]).reshape(-1, 2).T
        )
        np.testing.assert_allclose([along, up], [y - 0.5, 2 * x], atol=1e-5)
        assert reply["outputs"][name] == pytest.approx({"real": -1, "imag": 2})
        assert reply["outputs"]["power"] == pytest.approx(4 / 3)
        for part, text in (
            ("phase", "has no phase"),
            ("angle", "unknown part"),
            ([], "unknown part"),
        ):
            status, reply = ask(url, "/api/solve", request | {"field": "u", "part": part})
            assert status == 400 and text in reply["message"]


def test_a_curve(wave):
    request = {"output": wave.outputs[0], "parameter": "a", "parameters": {"b": 2}}
    with server.running(wave, "wave") as (url, _):
        _, reply = ask(url, "/api/curve", request)
        a = unpacked(reply["parameter_values"])
        assert (a[0], a[-1], reply["resolved"]) == (1, 3, True)
        np.testing.assert_allclose(unpacked(reply["values"]["real"]), a - 3, atol=1e-5)
        np.testing.assert_allclose(unpacked(reply["values"]["imag"]), 2, atol=1e-5)
        assert unpacked(reply["certified"], "u1").tolist() == [1] * len(a)
        assert unpacked(reply["failed"], "u1").tolist() == [0] * len(a)
        _, reply = ask(url, "/api/curve", {"output": "power", "parameter": "b"})
        np.testing.assert_allclose(unpacked(reply["values"]), 4 / 3, atol=1e-5)
        for bad, text in (
            ({"output": "power"}, 'no "parameter"'),
            (request | {"parameter": {}}, "unknown parameter"),
            (request | {"parameters": {"b": 3}}, "outside its range"),
            (request | {"field": "u"}, "unknown key"),
        ):
            status, reply = ask(url, "/api/curve", bad)
            assert status == 400 and text in reply["message"]


def test_a_cut_has_the_values_inside_a_solid(cube):
    cut = {"axis": "y", "at": 0.4, "keep": "above"}
    with server.running(cube, "cube") as (url, _):
        points = unpacked(ask(url, "/api/mesh", {"cut": cut})[1]["points"]).reshape(-1, 3)
        _, reply = ask(url, "/api/solve", {"parameters": [3], "field": 0, "cut": cut})
        assert ask(url, "/api/mesh", {"cut": cut | {"at": 2}})[1]["cells"] == ""
        for bad, text in (
            ([], 'with "axis" and "at"'),
            (cut | {"axis": [1]}, '"x", "y" or "z"'),
            (cut | {"at": 10**400}, "finite number"),
            (cut | {"at": float("nan")}, "finite number"),
            (cut | {"keep": True}, '"below" or "above"'),
        ):
            status, refusal = ask(url, "/api/mesh", {"cut": bad})
            assert status == 400 and text in refusal["message"]
    assert points[:, 1].min() == pytest.approx(0.4) and (abs(points - 0.5) < 0.3).all(axis=1).any()
    np.testing.assert_allclose(unpacked(reply["field"]), points @ [3, 0, 2], atol=1e-5)


def test_the_state_of_the_file_and_loading_it_again(rod, cube, url, tmp_path):
    assert ask(url, "/api/file")[1] == {"state": None}
    assert "not loaded from a file" in ask(url, "/api/reload", {})[1]["message"]
    rod.save(path := tmp_path / "model.h5")
    with server.running(rbeim.load(path), "model") as (url, _):
        assert ask(url, "/api/file")[1] == {"state": "same"}
        path.unlink()
        assert ask(url, "/api/file")[1] == {"state": "gone"}
        path.write_text("no model")
        assert "not an rbeim file" in ask(url, "/api/reload", {})[1]["message"]
        cube.save(path)
        assert ask(url, "/api/file")[1] == {"state": "replaced"}
        assert ask(url, "/api/model")[1]["dofs"] == 17
        assert ask(url, "/api/reload", {})[0] == 200
        assert (ask(url, "/api/file")[1]["state"], ask(url, "/api/model")[1]["dofs"]) == (
            "same",
            125,
        )


def test_probes_stay_with_the_material_of_a_shape_that_moves():
    """The displacement is (x, 0) on the moved mesh."""
    basis = fem.Basis(fem.MeshQuad().refined(1), fem.ElementVector(fem.ElementQuad2()))
    problem = rbeim.Problem(basis, {"width": (1, 3)})
    problem.lhs(fem.BilinearForm(lambda u, v, _: ddot(grad(u), grad(v))))
    problem.dirichlet(value=lambda x: [x[0], 0])
    problem.deform(lambda x, mu: [mu.width * x[0], x[1]])
    problem.derived("double", lambda w: 2 * w.u)
    problem.probe("inside", (0.3, 0.85), component=0)
    problem.probe("corner", (1, 0), field="double", component=0)
    with server.running(rbeim.build(problem, 1e-6), "sheet") as (url, _):
        assert ask(url, "/api/model")[1]["probes"] == ["inside", "corner"]
        np.testing.assert_allclose(
            unpacked(ask(url, "/api/mesh")[1]["probes"]), [0.6, 0.85, 2, 0], atol=1e-12
        )
        _, reply = ask(url, "/api/solve", {"parameters": [3], "displacement": "u"})
    np.testing.assert_allclose(unpacked(reply["probes"]["points"]), [0.9, 0.85, 3, 0], atol=1e-12)
    for each in (reply, reply["probes"]):
        points, shifts = (unpacked(each[key]).reshape(-1, 2) for key in ("points", "displacement"))
        np.testing.assert_allclose(shifts, points * [1, 0], atol=1e-5)
