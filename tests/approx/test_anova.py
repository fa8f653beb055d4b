import numpy as np
import pytest
from numpy.testing import assert_allclose

from rbeim import Range, RbeimWarning
from rbeim.approx import anova


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


@pytest.mark.parametrize(("size", "seed"), [(3, 0), (3, 1), (3, 2), (100, 0)])
def test_ishigami_within_a_thousand_evaluations(size, seed):
    counts = []

    def counted(rows):
        counts.append(len(rows))
        return ishigami(rows)

    found = anova(counted, {"x": Range(-np.pi, np.pi, size=size)}, seed=seed)
    assert_allclose(found.first_order, np.pad([0.3139, 0.4424], (0, size - 2)), atol=5e-4)
    assert_allclose(found.total, np.pad([0.5576, 0.4424, 0.2437], (0, size - 3)), atol=5e-4)
    assert found.variance == pytest.approx(13.8446, rel=1e-3)
    assert found.evaluations == sum(counts) <= 1000


@pytest.mark.parametrize(
    ("f", "total"),
    [
        (lambda x: x[:, 0] * x[:, 1] * x[:, 2], [1, 1, 1]),
        (lambda x: (x[:, 0] - x[:, 1]) * x[:, 2], [0.5, 0.5, 1]),
    ],
)
def test_parameters_that_matter_only_together(f, total):
    found = anova(f, {"x": Range(-1, 1, size=36)})
    assert_allclose(found.first_order, 0, atol=1e-12)
    assert_allclose(found.total, np.pad(total, (0, 33)), atol=1e-12)


def test_a_field_of_a_hundred_parameters():
    modes = np.cos(np.outer(np.arange(100), np.linspace(0, 3, 20))) / np.arange(1, 101)[:, None]
    found = anova(lambda x: (np.exp(x) @ modes) * (1 + 2j), {"x": Range(0, 1, size=100)})
    shares = (modes**2).sum(axis=1) / (modes**2).sum()
    assert_allclose([found.first_order, found.total], [shares, shares], rtol=0.02)
    assert found.evaluations < 1000


def test_log_ranges_are_uniform_in_the_logarithm():
    ranges = {"a": Range(1, 1e4, scale="log"), "b": (0, np.log(100))}
    assert_allclose(anova(lambda x: np.log(x[:, 0]) + x[:, 1], ranges).total, [0.8, 0.2])


def test_kinks_fall_back_on_sampling_with_an_honest_uncertainty():
    a = np.array([0, 1, 4.5, 9, 99, 99])
    parts = 1 / 3 / (1 + a) ** 2
    variance = np.prod(1 + parts) - 1
    found = anova(
        lambda x: np.prod((np.abs(4 * x - 2) + a) / (1 + a), axis=1),
        {"x": Range(0, 1, size=6)},
        max_evaluations=3000,
    )
    assert (found.stop_reason, found.evaluations <= 3000) == ("budget", True)
    exact = np.array([parts, parts * (1 + variance) / (1 + parts)]) / variance
    assert_allclose([found.first_order, found.total], exact, atol=found.uncertainty)
    assert found.uncertainty < 0.03


def test_a_parameter_behind_a_switch_is_seen_and_a_small_budget_is_reported():
    with pytest.warns(RbeimWarning, match="raise max_evaluations"):
        found = anova(
            lambda x: x[:, 0] + 3 * (x[:, 1] > 0.8) * x[:, 2],
            {"x": Range(-1, 1, size=5)},
            max_evaluations=2000,
        )
    assert_allclose(found.total[:3], np.array([1, 0.81, 0.9]) / 1.9, atol=found.uncertainty)
    assert found.total[2] > 0.2 > 1e-6 > found.total[3:].max()


@pytest.mark.parametrize("value", [0.0, 0.1, 1e300])
def test_nothing_matters_to_a_constant(value):
    found = anova(lambda x: np.full(len(x), value), {"a": (0, 1), "b": (0, 1)})
    assert (found.total.tolist(), found.variance, found.stop_reason) == ([0, 0], 0, "tolerance")


@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (1e30, 0), (1, 1e8)])
def test_units_and_offsets_change_nothing(scale, offset):
    found = anova(lambda x: scale * ishigami(x) + offset, {"x": Range(-np.pi, np.pi, size=3)})
    assert_allclose(found.total, [0.5576, 0.4424, 0.2437], atol=5e-4)
