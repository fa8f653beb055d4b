"""An observation's field, drawn and exported."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from matplotlib.figure import Figure

import rbeim
from rbeim.errors import InputError


@pytest.mark.parametrize("noise", [None, 1e-3])
def test_a_saved_observer_draws_and_exports_without_its_model(block, noise, tmp_path):
    block.model.save(tmp_path / "model.h5")
    observer = rbeim.build_observer(rbeim.load(tmp_path / "model.h5"), size=6, noise=noise)
    (tmp_path / "model.h5").unlink()
    observer.save(tmp_path / "observer.h5")
    batch = rbeim.load_observer(tmp_path / "observer.h5").observe(observer.measure(block.fields))
    batch[2].export(tmp_path / "seen.vtu")
    written = meshio.read(tmp_path / "seen.vtu")
    assert np.array_equal(written.points[:, :2], block.problem.basis.mesh.p.T)
    assert np.allclose(written.point_data["u"], batch.field(2), rtol=1e-12, atol=0)
    ax = batch[2].plot(Figure().add_subplot(), cmap="gray")
    assert np.allclose(ax.collections[0].get_array(), batch.field(2), rtol=1e-12, atol=0)
    with pytest.raises(InputError, match=r"choose one"):
        batch.plot()


def test_a_file_of_format_1_says_what_it_cannot_do(tmp_path):
    observer = rbeim.load_observer(Path(__file__).parent / "format1" / "observer.h5")
    observer.save(tmp_path / "again.h5")
    seen = rbeim.load_observer(tmp_path / "again.h5").observe(np.ones(len(observer.points)))
    for attempt in (seen.plot, lambda: seen.export(tmp_path / "seen.vtu")):
        with pytest.raises(InputError, match="holds no mesh"):
            attempt()
    with pytest.raises(InputError, match="noise="):
        _ = seen.parameters
