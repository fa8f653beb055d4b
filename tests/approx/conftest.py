import pytest
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the limit reaches it)
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """These tests make many small BLAS calls, whose threads stall on a busy machine."""
    with threadpool_limits(1):
        yield
