"""Trace a scikit-fem form, and check the trace against the form on numbers."""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import skfem
from skfem.assembly.form.form import Form, FormExtraParams
from skfem.element import DiscreteField

from rbeim.errors import ProblemError
from rbeim.fem.integrand import Integrand, evaluate_form
from rbeim.fem.space.places import Geometry, Quadrature
from rbeim.fem.space.regions import Region
from rbeim.symbolic import checking
from rbeim.symbolic.arguments import Setting, as_numbers, parts_of, traced_time, with_derivatives
from rbeim.symbolic.closures import rebound
from rbeim.symbolic.creation import tracing_constructor
from rbeim.symbolic.expression import Argument, Node, phased, walk
from rbeim.symbolic.points import Points
from rbeim.symbolic.tensor import NotLinearError, Tensor
from rbeim.symbolic.tracing import Sampled, Scalar, Traced, as_data, as_node, recording, traced
from rbeim.tape import Op

_ONE_POINT = (1, 1)  # the axes for cells and points that scikit-fem's helpers expect
_MAX_OPERATIONS = 100_000  # some twenty times what a hyperelastic law in 3-D takes
_FEW_CELLS = 64  # enough to check a form that reads no data on the mesh
_SMALL_TENSOR = 9  # with so few cells, a constant matrix may look like an array over the points
_VARYING = frozenset(["u", "mu", "t"])


class Digest(NamedTuple):
    """Of the values of a form that cannot be traced."""

    digest: bytes
    is_complex: bool


class _NoNormalError(ProblemError, AttributeError):
    """An AttributeError too, so that a form for cells and facets may ask `hasattr(w, "n")`."""


class _Extras(FormExtraParams):
    """A form's `w`. Each member is made when it is first read, and so the keys tell which were."""

    def __init__(self, makers: Mapping[str, Callable[[], Any]]) -> None:
        self._makers = makers

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __missing__(self, name: str) -> Any:
        if name == "n" and name not in self:
            raise _NoNormalError("it reads w.n, which only facets have; give `boundary=`")
        self[name] = self._makers[name]()
        return self[name]

    def __getattr__(self, name: str) -> Any:
        return self[name] if name == "n" else super().__getattr__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


def _as_solution(fields: list[Any]) -> Any:
    """As Basis.interpolate gives it."""
    return fields[0] if len(fields) == 1 else tuple(fields)


def _at_one_point(value: Any) -> Any:
    """A data field, or an array over the points, as tracers with a form's axes."""
    if isinstance(value, Scalar | Traced):
        parts = {name: np.asarray(part, dtype=object) for name, part in parts_of(value).items()}
        return with_derivatives({k: v[..., None, None].view(Traced) for k, v in parts.items()})
    if isinstance(value, np.ndarray) and as_data(value) is not value:
        return with_derivatives({name: as_data(part) for name, part in parts_of(value).items()})
    return value


def _has_arrays(root: Node) -> bool:
    return any(isinstance(each.payload, Sampled) for each in walk([root]))


class TracedForm:
    """The form of one term, over its region.

    Its integrand is a `Tensor`. For a form that cannot be traced, and reads none of w.u, w.mu and
    w.t, that has only the opaque slot, which stands for the form's values on numbers.
    """

    def __init__(self, form: Form, region: Region, setting: Setting, label: str) -> None:
        self.form, self.region, self.setting, self.label = form, region, setting, label
        self.bilinear = isinstance(form, skfem.BilinearForm)
        self._functions: tuple[str, ...] = ("trial", "test") if self.bilinear else ("test",)
        if isinstance(form, skfem.Functional):
            self._functions = ()
        self._fields = range(len(setting.layout))
        self._untraceable = False

    @cached_property
    def _cell_size(self) -> float:
        """Made-up test functions vary over this length, so that all terms weigh as in a matrix."""
        dx = self.region.basis.dx
        return float((dx.sum() / len(dx)) ** (1 / self.setting.dimension))

    def _error(self, cause: str) -> ProblemError:
        return ProblemError(f"the form of {self.label} {cause}")

    def _number(self, value: Any, axes: tuple[int, int]) -> Any:
        """The integrand, from what the function gives at points with these `axes`."""
        return value

    def _trace(self, function: Callable[..., Any]) -> Node:
        setting, dimension = self.setting, self.setting.dimension

        def fields(payload: Callable[[Any], Hashable]) -> list[Any]:
            return [setting.traced_field(i, _ONE_POINT, Op.STATE, payload) for i in self._fields]

        makers: dict[str, Callable[[], Any]] = {
            "x": partial(traced, Op.DATA, range(dimension), (dimension, *_ONE_POINT)),
            "h": partial(traced, Op.DATA, [Geometry("h")], _ONE_POINT),
            "u": lambda: _as_solution(
                [setting.traced_solution(i, _ONE_POINT) for i in self._fields]
            ),
            "mu": setting.parameters,
            "t": traced_time,
        }
        if self.region.facets is not None:
            normal = [Geometry("n", axis) for axis in range(dimension)]
            makers["n"] = partial(traced, Op.DATA, normal, (dimension, *_ONE_POINT))
        arguments = [each for name in self._functions for each in fields(partial(Argument, name))]
        value = self._number(as_data(function(*arguments, _Extras(makers))), _ONE_POINT)
        if np.shape(value) not in ((), _ONE_POINT):
            raise ProblemError(
                f"it must give one number at a point, not the shape {np.shape(value)[:-2]}; "
                "contract vectors with dot and tensors with ddot"
            )
        return as_node(value)

    def _graphs(self, failures: list[Exception]) -> Iterator[Node]:
        """The integrand's graph, by each way of tracing that gives one.

        Arrays that the form closes over are replaced in a copy of its function, or else recognised
        when they meet a tracer. Last, the copy also gets constructors whose arrays hold tracers.
        """
        function, shape = self.form.form, self.region.shape
        shapes = [shape, None] if shape[0] <= _SMALL_TENSOR else [shape]
        ways = [
            (_at_one_point, shape),
            *((None, axes) for axes in shapes),
            *((lambda each: tracing_constructor(_at_one_point(each)), axes) for axes in shapes),
        ]
        for convert, axes in ways:
            try:
                with recording(axes, _MAX_OPERATIONS):
                    changed = rebound(function, convert) if convert else function
                    if convert and changed is function:
                        continue
                    root = self._trace(changed)
            except Exception as error:
                failures.append(error)
            else:
                yield root

    def _on_numbers(
        self,
        places: Quadrature,
        points: Points,
        cells: slice,
        row: np.ndarray,
        sizes: Mapping[Any, float],
    ) -> tuple[Any, dict[Hashable, np.ndarray], _Extras]:
        """The form's value on some cells for made-up functions, their jets, and its `w`.

        `sizes` scales the solution "u", and each (function, field) that it names.
        """
        setting, generator = self.setting, np.random.default_rng(0)
        start, stop, _ = cells.indices(points.shape[0])
        axes = stop - start, points.shape[1]
        chosen = slice(start * axes[1], stop * axes[1])
        state: dict[Any, np.ndarray] = {}

        def field(name: str, index: int) -> DiscreteField:
            size = sizes.get(name, sizes.get((name, index), 1.0))
            if name == "u":
                parts, jets = setting.random_solution(index, axes, size, generator)
            else:
                parts, jets = setting.random_field(index, axes, size, generator, self._cell_size)
            state.update(jets if name == "u" else {Argument(name, k): v for k, v in jets.items()})
            return DiscreteField(**parts)

        def geometry(name: str) -> DiscreteField:
            return DiscreteField(np.array(places.geometry(name)[..., cells, :]))

        names = ("x", "h") if self.region.facets is None else ("x", "h", "n")
        extras = _Extras(
            {name: partial(geometry, name) for name in names}
            | {
                "u": lambda: _as_solution([field("u", index) for index in self._fields]),
                "mu": partial(setting.parameters, row),
                "t": lambda: row[-1],
            }
        )
        arguments = [field(name, index) for name in self._functions for index in self._fields]
        function = rebound(self.form.form, lambda each: as_numbers(each, points, chosen, axes))
        with recording(axes, _MAX_OPERATIONS):
            try:
                value = self._number(function(*arguments, extras), axes)
            except Exception as error:
                value = error
            if np.asarray(value).dtype == object and not isinstance(value, Exception):
                # A data field that the form reaches through an object is still a tracer.
                with suppress(ProblemError):
                    given = Points(axes, lambda key: points.column(key)[chosen], points.rows)
                    value = given.values([as_node(value)], row=row).reshape(axes)
        return value, state, extras

    def _visits(self, root: Node, points: Points) -> Iterator[tuple[int, np.ndarray, slice]]:
        """The rows and the cells to check, with a count that picks the made-up functions."""
        runs = [cells for cells, _ in points.runs()]
        if whole := _has_arrays(root):
            runs = [slice(None)]
        elif "x" not in root.uses:
            runs = [slice(_FEW_CELLS)]
        couplings = len(self._fields) ** len(self._functions)
        rows = checking.checked_rows(points.count, points.rows, bool(root.uses & _VARYING))
        for index, cells in product(range(max(len(rows), couplings)), runs):
            yield index, rows[index % len(rows)], cells
        count = max(couplings, len(checking.STATE_SIZES) if "u" in root.uses else 1)
        for row, point in checking.rare_rows([root], points):
            nearby = runs
            if point is not None and not whole:
                first = max(point // points.shape[1] + 1 - _FEW_CELLS, 0)
                nearby = [slice(first, first + _FEW_CELLS)]
            yield from product(range(count), [row], nearby)

    def _mismatch(self, root: Node, places: Quadrature, points: Points) -> str | None:
        """How the form, on numbers at all its points, differs from a graph; None if it does not."""
        # Field by field, since the units of one may hide the terms of another.
        couplings = list(product(self._fields, repeat=len(self._functions)))
        varies = bool(root.uses & _VARYING)
        for index, row, cells in self._visits(root, points):
            coupling = couplings[index % len(couplings)]
            sizes: dict[Any, float] = {
                (name, field): float(field == kept)
                for name, kept in zip(self._functions, coupling, strict=True)
                for field in self._fields
            }
            sizes["u"] = checking.STATE_SIZES[index % len(checking.STATE_SIZES)]
            expected, state, extras = self._on_numbers(places, points, cells, row, sizes)
            if isinstance(expected, Exception):
                if "u" in extras.keys():  # noqa: SIM118
                    continue  # a made-up solution may lie outside the form's domain
                return f"fails on numbers: {expected!r}"
            start, stop, _ = cells.indices(points.shape[0])
            shape = stop - start, points.shape[1]
            if (
                np.shape(expected) not in ((), shape)
                or np.asarray(expected).dtype.kind not in "fiubc"
            ):
                return "must give one number per quadrature point"
            chosen = np.arange(start * shape[1], stop * shape[1])
            found = points.values([root], slice(chosen[0], chosen[-1] + 1), row, state)
            expected = np.broadcast_to(1.0 * np.asarray(expected), shape).reshape(1, -1)
            # A form that does not vary can be evaluated on numbers, where its ties fall rightly.
            wrong = checking.mismatches(
                found, expected, [root], points, chosen, row, state, forgiving=varies
            )
            for column in wrong[:1]:
                own = {key: value[..., column, None] for key, value in state.items()}
                cause = checking.cause_of_mismatch([root], points, int(chosen[column]), row, own)
                return (
                    f"gives {expected[0, column]} on numbers, but its trace gives "
                    f"{found[0, column]}: {cause}"
                )
        return None

    def _not_linear(self, function: str) -> ProblemError:
        name = "v" if function == "test" else "u"
        advice = (
            "Write a nonlinear law with the solution w.u, and a load as a LinearForm"
            if function == "trial"
            else "The solution is w.u"
        )
        return self._error(
            f"is not linear in its {function} function: each of its summands must hold {name}, or "
            f"a derivative of {name}, exactly once as a factor. {advice}"
        )

    def _check_opaque(self, places: Quadrature, points: Points, cause: str) -> None:
        """Raise unless the form can be evaluated on numbers, once for all, and is linear."""
        run = partial(self._on_numbers, places, points, slice(None), points.rows[0])
        value, _, extras = run({})
        if _VARYING & extras.keys():
            raise ProblemError(f"the form of {self.label}{cause}")
        if isinstance(value, Exception):
            raise self._error(f"cannot be assembled: {value!r}") from value
        if np.asarray(value).dtype.kind not in "fc":
            return  # `evaluate_form` says what is wrong
        for function in self._functions:
            with np.errstate(all="ignore"):
                gap = np.abs(run({function: -2.0})[0] + 2 * value)
            if gap.max() > 1e-9 * np.abs(value).max():
                raise self._not_linear(function)

    def _checked_graph(self, places: Quadrature, points: Points) -> Node | str:
        """The first graph that agrees with the form on numbers, or else why there is none."""
        failures: list[Exception] = []
        mismatch = None
        for root in self._graphs(failures):
            if (mismatch := self._mismatch(root, places, points)) is None:
                return root
        return f" {mismatch}" if mismatch else f": {checking.cause_of(failures[-1])}"

    def tensors(self, places: Quadrature, points: Points) -> list[tuple[complex, Tensor]]:
        """The integrand as a sum of phase × real tensor, checked against the form on numbers."""
        found = self._checked_graph(places, points)
        if isinstance(found, str):
            self._check_opaque(places, points, found)
            return [(1, Tensor.opaque())]
        try:
            return [(phase, Tensor.of(e, bilinear=self.bilinear)) for phase, e in phased(found)]
        except NotLinearError as error:
            raise self._not_linear(*error.args) from None

    def within(self, setting: Setting) -> "TracedForm":
        """The same form with the arguments of another setting."""
        other = copy(self)
        other.setting = setting
        return other

    def opaque_values(self, places: Quadrature, points: Points, *, summed: bool) -> Integrand:
        """What the opaque slot stands for: the form of each pair of basis functions, on numbers."""
        numbers = partial(as_numbers, points=points, chosen=slice(None), axes=points.shape)
        form = type(self.form)(rebound(self.form.form, numbers))
        return evaluate_form(form, places.basis, self.label, summed=summed)

    @cached_property
    def _places(self) -> Quadrature:
        return Quadrature(self.region.restricted())

    def signature(self, known: dict[Hashable, Node], row: np.ndarray) -> Hashable:
        """What changes whenever the form does: its graph, or else a digest of its values.

        `known` keeps graphs for the other terms that have the same form.
        """
        key = self.form, self.region.facets is None
        if not self.region.shape[0]:
            return None
        if key in known:
            return known[key]
        if not self._untraceable:
            for root in self._graphs([]):
                if not _has_arrays(root):
                    known[key] = root
                return root
        points = self._places.points(row[None])
        value, _, extras = self._on_numbers(self._places, points, slice(None), row, {})
        if np.asarray(value).dtype.kind not in "fc" or _VARYING & extras.keys():
            return None
        self._untraceable = True
        digest = hashlib.sha256(np.ascontiguousarray(value).data).digest()
        return Digest(digest, bool(np.iscomplexobj(value)))
