import numpy as np
import pytest

from pyroverma.fit.ridge import _leading


@pytest.mark.parametrize("shape", [(5, 40), (40, 40), (20_000, 30)])
def test_the_leading_outputs_are_principal_components_however_many_there_are(shape):
    x = np.random.default_rng(0).normal(size=shape)
    _, size, rows = np.linalg.svd(x, full_matrices=False)
    expected = (size[:, None] * rows)[[1, 0]]
    np.testing.assert_allclose(abs(_leading(x)), abs(expected), atol=1e-7)
