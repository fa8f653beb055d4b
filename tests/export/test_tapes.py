"""Every operation of a tape has, in C, the value and the slopes that it has in Python."""

from itertools import product
from types import SimpleNamespace

import numpy as np
from export_kit import compile_c, run

from rbeim.online.export import routines, tapes
from rbeim.online.export.routines import Section
from rbeim.tape import Externals, Op, Tape

POINTS = [-2.5, -1, -0.3, 0, 0.5, 1, 1.5, 2, 64, np.inf, np.nan]
TABLE = [-1, 0.5, 2, 3, -1, 4]
HEAD = """
#include <math.h>
#include <stdio.h>
typedef struct { double state[3], point[1]; } Work;
static const struct { struct { int states; } n; } CELL[] = {{{3}}};
static const struct { double constants[6]; } frame = {{-1, 0.5, 2, 3, -1, 4}};
"""
MAIN = """/* Main. */

int main(void)
{
    Work work;
    while (fread(work.state, sizeof work.state, 1, stdin)) {
        double values[4 * COUNT] = {0};
        forward(&work, 0, 0, values);
        derive(&work, 0, 0, values + COUNT);
        fwrite(values, sizeof values, 1, stdout);
    }
    return 0;
}
"""


def test_every_operation(tmp_path):
    operations = [op for op in Op if op >= Op.INTERPOLATE and op != Op.COMPLEX]
    rows = [[op, 0, 0, 3] if op == Op.INTERPOLATE else [op, 0, 1, 2] for op in operations]
    code = np.array([[Op.STATE, i, 0, 0] for i in range(3)] + rows)
    frame = SimpleNamespace(
        code=code,
        constants=np.array(TABLE, float),
        tapes=np.array([[0, 0, 0, 0], [0, len(code), 0, len(TABLE)]]),
        factors=np.zeros(0, int),
        components=[len(rows)],
        stateful=1,
    )
    sections = [routines.stored("functions.c"), tapes.written(frame, {}), MAIN]
    (tmp_path / "tape.c").write_text(HEAD + routines.linked([*map(Section, sections)], {}) + "\n")
    program = compile_c(tmp_path, "tape.c", f"-DCOUNT={len(rows)}")
    states = np.array(list(product(POINTS, POINTS, [7.0])))
    found = np.frombuffer(run(program, given=states.tobytes())).reshape(len(states), -1).T
    tape = Tape(code, frame.constants, np.arange(3, len(code)))
    values, slopes = tape.linearised(np.zeros(1), Externals({}), states.T, states.T)
    for i, op in enumerate(operations):
        np.testing.assert_allclose(found[i], values[i], rtol=1e-14, err_msg=op.name)
        first = len(rows) + 3 * i
        np.testing.assert_allclose(found[first : first + 3], slopes[i], rtol=1e-14, err_msg=op.name)
