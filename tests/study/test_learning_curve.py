import numpy as np
import pytest

from qrjax import Means
from qrjax.physics.objectives import BB84, tangent
from qrjax.study.learning_curve import pooled


@pytest.mark.quick
@pytest.mark.parametrize("pairs_an_update", [3, 300])
def test_the_band_of_a_steady_policy_has_the_width_of_its_scatter(pairs_an_update):
    rng, pair = np.random.default_rng(0), np.array(Means(1, 0.8, 0.8, 0, 0))
    true, misses = tangent(BB84, 0.01 * pair)[0], []
    for _ in range(10):
        arrived = rng.poisson(pairs_an_update, 600) / pairs_an_update
        _, keys, errors = pooled(BB84, 0.01 * np.outer(arrived, pair), np.ones(600)).T
        misses += list((keys - true) / (errors / 3))
    assert np.std(misses) == pytest.approx(1, abs=0.2)
    assert len(keys) == 10 if pairs_an_update == 3 else len(keys) > 10
