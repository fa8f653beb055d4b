"""Tapes as straight-line C: forwards for values, and backwards for slopes in the solution."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from rbeim.online.export import text
from rbeim.online.kernels.data.layout import Frame
from rbeim.online.text import unused
from rbeim.tape import Op
from rbeim.tape.opcodes import FIRST_UNARY

# For each operation: its value, and its slope in each operand. The operands are x and y, and the
# value is v. These are the twins of `tape.functions`. None is a slope of zero.
_RULES: dict[Op, tuple[str | None, ...]] = {
    Op.WHERE: ("x != 0 ? y : w", None, "x != 0", "x == 0"),
    Op.ADD: ("x + y", "1", "1"),
    Op.SUBTRACT: ("x - y", "1", "-1"),
    Op.MULTIPLY: ("x * y", "y", "x"),
    Op.DIVIDE: ("x / y", "1 / y", "-v / y"),
    Op.POWER: ("pow(x, y)", "x == 0 ? y == 1 : y * v / x", "x == 0 ? 0 : v * log(fabs(x))"),
    Op.MINIMUM: ("minimum(x, y)", "v == x", "v != x"),
    Op.MAXIMUM: ("maximum(x, y)", "v == x", "v != x"),
    Op.ARCTAN2: ("atan2(x, y)", "y / (x * x + y * y)", "-x / (x * x + y * y)"),
    Op.HYPOT: ("hypot(x, y)", "v != 0 ? x / v : 0", "v != 0 ? y / v : 0"),
    Op.REMAINDER: ("modulo(x, y)", "1", "-rint((x - v) / y)"),
    Op.LESS: ("isless(x, y)", None, None),
    Op.LESS_EQUAL: ("islessequal(x, y)", None, None),
    Op.EQUAL: ("x == y", None, None),
    Op.COPY: ("x", "1"),
    Op.NEGATIVE: ("-x", "-1"),
    Op.ABSOLUTE: ("fabs(x)", "sign(x)"),
    Op.SIGN: ("sign(x)", None),
    Op.SQRT: ("sqrt(x)", "v != 0 ? 0.5 / v : 0"),
    Op.CBRT: ("copysign(pow(fabs(x), 1.0 / 3), x)", "x != 0 ? v / (3 * x) : 0"),
    Op.EXP: ("exp(x)", "v"),
    Op.EXPM1: ("expm1(x)", "v + 1"),
    Op.LOG: ("log(x)", "1 / x"),
    Op.LOG1P: ("log1p(x)", "1 / (1 + x)"),
    Op.SIN: ("sin(x)", "cos(x)"),
    Op.COS: ("cos(x)", "-sin(x)"),
    Op.TAN: ("tan(x)", "1 + v * v"),
    Op.ARCSIN: ("asin(x)", "1 / sqrt(1 - x * x)"),
    Op.ARCCOS: ("acos(x)", "-1 / sqrt(1 - x * x)"),
    Op.ARCTAN: ("atan(x)", "1 / (1 + x * x)"),
    Op.SINH: ("sinh(x)", "cosh(x)"),
    Op.COSH: ("cosh(x)", "sinh(x)"),
    Op.TANH: ("tanh(x)", "1 - v * v"),
    Op.ARCSINH: ("asinh(x)", "1 / sqrt(x * x + 1)"),
    Op.ARCCOSH: ("acosh(x)", "1 / sqrt(x * x - 1)"),
    Op.ARCTANH: ("atanh(x)", "1 / (1 - x * x)"),
    Op.FLOOR: ("floor(x)", None),
    Op.RINT: ("rint(x)", None),
    Op.ERF: ("erf(x)", f"{2 / np.sqrt(np.pi)} * exp(-x * x)"),
    Op.ERFC: ("erfc(x)", f"{-2 / np.sqrt(np.pi)} * exp(-x * x)"),
}
_INPUTS = {
    Op.PARAMETER: "work->point[{}]",
    Op.DATA: "CELL->data[{} * CELL->n.points + k]",
    Op.STATE: "work->state[k * CELL->n.states + {}]",
}

Externals = dict[tuple[int, int], str]


def external_names(frame: Frame, functions: Sequence[str]) -> Externals:
    """The C name of each function that a tape calls, by its index and its number of arguments."""
    names: Externals = {}
    for count, index in frame.code[frame.code[:, 0] == Op.EXTERNAL, 2:].tolist():
        if (index, count) not in names:
            name = f"NAME_external_{text.identifier(functions[index])}"
            names[index, count] = unused(name, names.values())
    return names


class _Tape:
    """One tape of a frame. Register i is the variable ri, and its adjoint is ai."""

    def __init__(self, frame: Frame, index: int, externals: Externals) -> None:
        self._start, end, self._first_constant, _ = frame.tapes[index].tolist()
        self._code = frame.code[self._start : end].tolist()
        self._frame, self._externals = frame, externals
        self._is_derived = 0 < index <= frame.stateful
        count = frame.components[index - 1] if index else 0
        last = range(len(self._code) - count, len(self._code))
        self._results = list(last) if index else frame.factors.tolist()

    def _operands(self, i: int) -> list[int]:
        op, a, b, c = self._code[i]
        if op <= Op.STATE:
            return []
        if op == Op.EXTERNAL:
            return list(range(a, a + b))
        return [a, b, c][: 3 if op == Op.WHERE else 2 if Op.ADD <= op < FIRST_UNARY else 1]

    def _call(self, i: int, shifted: int = -1, shift: str = "") -> str:
        _, _, count, index = self._code[i]
        arguments = (f"r{each}{shift if each == shifted else ''}" for each in self._operands(i))
        return f"{self._externals[index, count]}({', '.join(arguments)})"

    def _argument_size(self, register: int) -> str:
        return f"work->argument_sizes[{register}]"

    def _rules(self, i: int) -> list[str | None]:
        """The C for a register's value, and then for its slope in each operand."""
        op, a, b, c = self._code[i]
        if op == Op.CONSTANT:
            return [text.number(self._frame.constants[self._first_constant + a])]
        if op <= Op.STATE:
            return [_INPUTS[op].format(a)]
        if op == Op.INTERPOLATE:
            table = f"frame.constants + {self._first_constant + b}"
            return [f"interpolate({table}, {c}, r{a}, {slope})" for slope in (0, 1)]
        if op == Op.EXTERNAL:
            rules: list[str | None] = [self._call(i)]
            for each in self._operands(i):
                step = f"difference_step({self._argument_size(each)})"
                below, above = (self._call(i, each, f" {sign} {step}") for sign in "-+")
                rules.append(f"difference({below}, r{i}, {above}, {step})")
            return rules
        names = {"x": f"r{a}", "y": f"r{b}", "w": f"r{c}", "v": f"r{i}"}
        return [
            rule and re.sub(r"\b[xywv]\b", lambda found: names[found[0]], rule)
            for rule in _RULES[op]
        ]

    def _after_registers(self, lines: list[str]) -> list[str]:
        """The lines, after the definitions of all the registers that they need."""
        needed = {int(each) for line in lines for each in re.findall(r"\br(\d+)\b", line)}
        for i in range(len(self._code) - 1, -1, -1):
            if i in needed:
                needed.update(self._operands(i))
        return [f"const double r{i} = {self._rules(i)[0]};" for i in sorted(needed)] + lines

    def forward(self) -> list[str]:
        lines = [f"values[{index}] = r{result};" for index, result in enumerate(self._results)]
        for i, (op, *_) in enumerate(self._code):
            for each in self._operands(i) if op == Op.EXTERNAL and self._is_derived else ():
                size = self._argument_size(each)
                lines.append(f"{size} = greater({size}, fabs(r{each}));")
        return self._after_registers(lines)

    def _links(self) -> list[list[tuple[int, str]]]:
        """For each register, the operands through which it depends on the solution, with slopes."""
        links: list[list[tuple[int, str]]] = []
        for i in range(len(self._code)):
            pairs = zip(self._operands(i), self._rules(i)[1:], strict=True)
            links.append(
                [(j, rule) for j, rule in pairs if rule and (links[j] or self._is_state(j))]
            )
        return links

    def _is_state(self, i: int) -> bool:
        return bool(self._code[i][0] == Op.STATE)

    def derive(self) -> list[str]:
        """Each result's adjoints are a block of their own. They share the slopes `si_j`."""
        links, slopes, blocks = self._links(), {}, []
        for index, result in enumerate(self._results):
            terms = {result: ["1"]} if links[result] or self._is_state(result) else {}
            lines = []
            for i in range(result, -1, -1):
                if i not in terms:
                    continue
                lines.append(f"const double a{i} = {' + '.join(terms[i])};")
                if self._is_state(i):
                    lines.append(f"slopes[{index} * CELL->n.states + {self._code[i][1]}] += a{i};")
                for place, (operand, rule) in enumerate(links[i]):
                    if rule not in ("1", "-1") and not rule.isalnum():
                        slopes[f"s{i}_{place}"], rule = rule, f"s{i}_{place}"
                    term = f"{rule[:-1]}a{i}" if rule in ("1", "-1") else f"chain(a{i}, {rule})"
                    if self._code[i][0] == Op.WHERE:
                        term = f"({rule} != 0 ? a{i} : 0)"
                    terms.setdefault(operand, []).append(term)
            blocks += ["{", *(f"    {line}" for line in lines), "}"] if lines else []
        shared = [f"const double {name} = {rule};" for name, rule in slopes.items()]
        return self._after_registers(shared + blocks)


def _function(head: str, lines: Iterable[str]) -> str:
    return f"static void {head}\n{{\n" + "".join(f"    {line}\n" for line in lines) + "}"


def _by_group(name: str, out: str, bodies: Sequence[list[str]]) -> list[str]:
    """A function for each group, and one that chooses among them."""
    each = [
        _function(f"{name}_{group}(Work *work, int k, double *{out})", body)
        for group, body in enumerate(bodies)
    ]
    calls = [f"if (group == {i}) {name}_{i}(work, k, {out});" for i in range(len(bodies))]
    return [*each, _function(f"{name}(Work *work, int group, int k, double *{out})", calls)]


def written(frame: Frame, externals: Externals) -> str:
    """`affine_factors`; `forward`, for a group's components at point k; and `derive`, which adds
    their slopes in the solution's jets there to a row for each component."""
    first, *groups = (_Tape(frame, index, externals) for index in range(len(frame.tapes)))
    return "\n\n".join(
        [
            "/* The coefficients, as the problem defined them. */",
            _function("affine_factors(const Work *work, double *values)", first.forward()),
            *_by_group("forward", "values", [each.forward() for each in groups]),
            *_by_group("derive", "slopes", [each.derive() for each in groups[: frame.stateful]]),
        ]
    )
