"""Draw the parts that all random problems have: a mesh, ranges, and the options of the build."""

from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import skfem
from soak.maps import move
from soak.plain import Plain, Term

import rbeim

# The mesh, its elements, and the least and most cells along a side.
SHAPES = {
    1: [(skfem.MeshLine, [skfem.ElementLineP1, skfem.ElementLineP2], 12, 160)],
    2: [
        (skfem.MeshTri, [skfem.ElementTriP1, skfem.ElementTriP2], 4, 9),
        (skfem.MeshQuad, [skfem.ElementQuad1, skfem.ElementQuad2], 4, 9),
    ],
    3: [(skfem.MeshTet, [skfem.ElementTetP1], 3, 4), (skfem.MeshHex, [skfem.ElementHex1], 3, 4)],
}
MOST_PARAMETERS = 4
CALLS = {
    "stiffness": ("lhs", skfem.BilinearForm),
    "mass": ("mass", skfem.BilinearForm),
    "load": ("rhs", skfem.LinearForm),
    "residual": ("lhs", skfem.LinearForm),
    "output": ("output", skfem.Functional),
}


@dataclass
class Draft:
    """A problem as it is drawn. Each part is said once to plain scikit-fem and once to rbeim."""

    generator: np.random.Generator
    notes: list = field(default_factory=list)
    ranges: dict = field(default_factory=dict)
    calls: list = field(default_factory=list)
    keywords: dict = field(default_factory=dict)
    least_tol: float = 1e-7
    moves: bool = False

    def chance(self, probability, note=None):
        taken = self.generator.random() < probability
        self.notes += [note] if taken and note else []
        return taken

    def pick(self, options):
        return options[self.generator.integers(len(options))]

    def decades(self, low, high):
        """Ten to a power between `low` and `high`."""
        return float(10 ** self.generator.uniform(low, high))

    def draw_mesh(self, dimensions=(1, 1, 2, 2, 2, 3), *, simplices=False, slender=0.0):
        """A box with the subdomain "core" and the boundaries "left", "right" and "rest".

        With the probability `slender` it is 10 to 100 widths long.
        """
        self.dimension, self.length = self.pick(dimensions), self.decades(-3, 2)
        kind, elements, least, most = self.pick(SHAPES[self.dimension][: 1 if simplices else None])
        self.element, axes = self.pick(elements), []
        for axis in range(self.dimension):
            grading = self.pick([1, 1, 1.5, 2.5])
            points = np.linspace(0, 1, self.generator.integers(least, most + 1) + 1) ** grading
            axes.append(points * self.length * (self.decades(-1, 0.3) if axis else 1))
        if (aside := self.generator.spawn(1)[0]).random() < slender:
            axes = self._slender(axes, aside)
        mesh = kind(axes[0]) if self.dimension == 1 else kind.init_tensor(*axes)
        self.cut = cut = axes[0][len(axes[0]) // 2]
        near = 1e-9 * self.length
        ends = {"left": lambda x: x[0] < near, "right": lambda x: x[0] > self.length - near}
        if self.dimension > 1:
            ends["rest"] = lambda x: (x[0] > near) & (x[0] < self.length - near)
        self.mesh = mesh.with_subdomains({"core": lambda x: x[0] > cut}).with_boundaries(ends)
        self.notes.append(f"{self.element.__name__}, {mesh.nelements} cells, L={self.length:.2g}")

    def _slender(self, axes, generator):
        """Its cells are thin, or else there are more of them along and fewer across."""
        widths, is_thin = 10 ** generator.uniform(1, 2), generator.random() < 0.5
        self.notes.append(f"{widths:.0f} widths long" + ", thin cells" * is_thin)
        along, *across = axes
        if not is_thin:
            along = np.linspace(0, self.length, generator.integers(12, 25))
            across = [each[:4] for each in across]
        return [along, *(each / each[-1] * self.length / widths for each in across)]

    def start(self, element, fields=None):
        self.keywords["fields"] = fields
        self.plain = Plain(skfem.Basis(self.mesh, element))
        if self.moves:
            move(self)

    def between(self, name, low, high, scale="linear"):
        """A function of mu: a parameter in that range, or a number once there are enough."""
        if len(self.ranges) >= MOST_PARAMETERS:
            return lambda mu: (low + high) / 2
        self.ranges[name] = rbeim.Range(low, high, scale=scale)
        return lambda mu: getattr(mu, name)

    def around(self, name, typical, most_decades=4):
        """As `between`, for a positive quantity whose range may span decades, on either scale."""
        span, above = self.generator.uniform(0.3, most_decades), self.generator.random()
        low, high = typical * 10 ** (span * (above - 1)), typical * 10 ** (span * above)
        return self.between(name, low, high, self.pick(["linear", "log"]))

    def tell(self, method, *arguments, **keywords):
        self.calls.append((method, arguments, keywords))

    def add(self, kind, form, coefficient, *, name="", **region):
        """A fixed form times a coefficient of x, mu and t, as a term of any linear kind."""

        def integrand(*arguments):
            w = arguments[-1]
            arguments = (w.u, w) if kind == "output" else arguments
            return coefficient(np.asarray(w.x), w.mu, w.t) * form.form(*arguments)

        self.plain.terms.append(Term(kind, integrand, name=name, **region))
        self.tell(CALLS[kind][0], *([name] if name else []), form, coefficient, **region)

    def write(self, kind, integrand, *, slope=None, name="", **region):
        """A form that reads what it needs from w, and goes to both as it is."""
        self.plain.terms.append(Term(kind, integrand, slope=slope, name=name, **region))
        method, form = CALLS[kind]
        self.tell(method, *([name] if name else []), form(integrand), **region)

    def fix(self, boundary, value, field=None):
        """A Dirichlet value of x, mu and t on every component, of all fields or of one."""
        dofs = self.plain.basis.get_dofs(boundary).all()
        if field is not None:
            dofs = np.intersect1d(dofs, self.plain.basis.split_indices()[field])
        self.plain.fixed.append((dofs, value))
        self.tell("dirichlet", boundary, value, field=field)

    def evolve(self, end, initial, *, euler=False):
        plain = self.plain
        plain.end, plain.steps, plain.initial = end, int(self.generator.integers(3, 9)), initial
        plain.share = 0.5 if not euler and self.chance(0.2, "Crank-Nicolson") else 1.0
        scheme = "euler" if plain.share == 1 else "crank-nicolson"
        self.tell("evolve", end, plain.steps, initial=initial, scheme=scheme)

    def finish(self):
        problem = rbeim.Problem(self.plain.basis, self.ranges, **self.keywords)
        for method, arguments, keywords in self.calls:
            getattr(problem, method)(*arguments, **keywords)
        if self.moves and not self.plain.nodes:  # the inside follows by rbeim's own extension
            self.plain.nodes = lambda mu: problem.mesh_at(vars(mu)).p
        least = max(self.least_tol, 1e-5 if self.moves else 0)
        options = {"tol": self.decades(np.log10(least), -2)}
        options["seed"] = int(self.generator.integers(100))
        for keyword, value, probability in [
            ("method", "pod", 0.1),
            ("training", self.pick(["resample", "optimize", 3, 100]), 0.2),
            ("interpolation", "geim", 0.1),
            ("screen", True, 0.03),
        ]:
            if self.chance(probability):
                options[keyword] = value
        return Case(problem, self.plain, options, "; ".join(self.notes))


@dataclass
class Case:
    problem: rbeim.Problem
    plain: Plain
    options: dict
    description: str

    def named(self, row):
        return SimpleNamespace(**dict(zip(self.problem.parameters, row, strict=True)))
