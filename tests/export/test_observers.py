"""An exported observer agrees with Python, with all sensors and with dead ones."""

import warnings

import numpy as np
import pytest
from export_kit import compile_c, run, stored
from kit import ROOT

import rbeim

DRIVER = """#include <stdio.h>
#include "seen.h"
#define PUT(member) fwrite(&member, sizeof member, 1, stdout)
int main(void) {
    static seen_work work;
    static double readings[seen_SENSORS], field[seen_DOFS];
    seen_answer answer;
    while (fread(readings, sizeof readings, 1, stdin)) {
        const double status = seen_observe(readings, &answer, &work);
        seen_field(&answer, field);
        PUT(status), PUT(field), PUT(answer.residuals), PUT(answer.outputs);
#if seen_PARAMETERS
        const double plausible = answer.plausible;
        PUT(answer.output_errors), PUT(answer.error), PUT(answer.parameters);
        PUT(answer.parameter_errors), PUT(plausible);
#else
        PUT(answer.amplification), PUT(answer.noise_free_error);
#endif
    }
    return 0;
}
"""


def saved(version):
    return rbeim.load_observer(ROOT / "tests/offline/sensing" / version / "observer.h5")


@pytest.mark.parametrize(
    "make",
    [
        lambda: saved("format1"),
        lambda: saved("format2"),
        lambda: rbeim.build_observer(stored("affine"), size=6, count=8),
    ],
)
def test_an_observer_agrees_with_python(make, tmp_path):
    observer, generator = make(), np.random.default_rng(0)
    observer.export(tmp_path / "seen.c", field=True)
    (tmp_path / "main.c").write_text(DRIVER)
    samples = observer._contents.sample_readings.T
    rows = samples[generator.integers(len(samples), size=60)]
    rows += 0.01 * samples.std() * generator.standard_normal(rows.shape)
    rows[10:15] += samples.std() * generator.standard_normal(rows[10:15].shape)  # implausible
    rows[20:50][generator.random(rows[20:50].shape) < np.linspace(0.1, 0.8, 30)[:, None]] = np.nan
    rows[50], rows[-1, 0] = np.nan, np.inf
    program = compile_c(tmp_path, "main.c", "seen.c")
    said = run(program, given=rows.tobytes())
    found = np.frombuffer(said).reshape(len(rows), -1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbeim.RbeimWarning)
        seen = observer.observe(rows[:-1])
    parts = [2 * seen.failed, seen.field(), seen.residuals, *seen.outputs.values()]
    if observer.noise is None:
        parts += [seen.amplification, seen.noise_free_error]
    else:
        plausible = seen._estimates[:, -1] <= observer._contents.misfit_limit
        assert 5 <= (~plausible).sum() < 30
        parts += [*seen.output_errors.values(), seen.error, *seen.parameters.values()]
        parts += [*seen.parameter_errors.values(), plausible]
    expected = np.column_stack(parts)
    # Residuals and the noise-free error are differences, which may be round-off.
    allowed = 1e-9 * np.nanmax(np.abs(expected), axis=0) + 1e-13 * np.abs(samples).max()
    np.testing.assert_allclose(found[:-1] / allowed, expected / allowed, rtol=0, atol=1)
    assert seen.failed[50] and found[-1, 0] == 1 and np.isnan(found[-1, 1:-1]).all()
    if observer.noise is not None:  # the square of the misfit overflows
        huge = np.frombuffer(run(program, given=np.full_like(rows[0], 1e300).tobytes()))
        np.testing.assert_array_equal(huge, found[-1])
