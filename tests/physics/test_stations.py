"""A herald's station off the middle of its segment."""

import jax
import numpy as np
import pytest

import qrjax
from qrjax import Cutoff, Hardware, InputError
from qrjax.physics.heralds import one_try
from qrjax.study.designing.knobs import Knob, turned
from tests import reference
from tests.photon_paths import counted

CHAIN = Hardware(**reference.STATION_CHAINS[1][0])


def one_segment(arms, **keys):
    """Of 1 km, with the loss and the station that give these two η."""
    left, right = -10 * np.log10(arms)
    return Hardware(1, 1, 1, segment_db=left + right, station_km=left / (left + right), **keys)


def try_of(chain):
    made = one_try(chain, np)
    return made.chance[0], *(made.signs * np.exp(made.logs))[[0, 2], 0]


@pytest.mark.quick
@pytest.mark.parametrize(("keys", "arms", "figures"), reference.STATIONS)
def test_a_try_has_the_reference_chance_and_state_from_either_side(keys, arms, figures):
    for both in (arms, arms[::-1]):
        assert try_of(one_segment(both, **keys)) == pytest.approx(figures, rel=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(4))
def test_unequal_arms_agree_with_a_count_of_photon_paths(seed):
    *arms, dark, visibility, bright = np.random.default_rng(seed).random(5) * [1, 1, 0.3, 1, 0.5]
    for herald, more in (("single_click", {"bright_state": bright}), ("double_click", {})):
        chain = one_segment(arms, herald=herald, dark_count=dark, visibility=visibility, **more)
        chance, state = counted(herald, arms, dark, visibility, *more.values())
        assert try_of(chain) == pytest.approx([chance, state[0], state[2]], rel=1e-9)


@pytest.mark.parametrize(("env", "figures"), reference.STATION_CHAINS)
def test_chains_have_the_reference_rates(env, figures):
    rate = qrjax.exact_rate(Hardware(**env), Cutoff())
    assert (rate.raw_rate, rate.xx, rate.zz, rate.key_rate) == pytest.approx(figures, rel=1e-6)


def test_the_slope_in_a_stations_place():
    def rate(km):
        return qrjax.exact_rate(CHAIN.replace(station_km=[km, 55, 17]), Cutoff()).key_rate

    slopes = jax.grad(qrjax.key_rate)(CHAIN, Cutoff()).station_km
    assert slopes[0] == pytest.approx((rate(12.01) - rate(11.99)) / 0.02, rel=1e-3)
    assert slopes[0] > 0 > slopes[1]


@pytest.mark.quick
def test_a_station_stays_on_its_segment():
    with pytest.raises(InputError, match="past the end of segment 2, which has 30 km"):
        CHAIN.replace(station_km=[12, 55, 57])
    with pytest.raises(InputError, match=r"station_km=3.*env.p=0.1.*needs a fibre"):
        Hardware(2, p=0.1, coherence_steps=9, station_km=3)
    halved = turned(CHAIN, [Knob("segment_km", 1, False)], [np.log(0.5)])
    assert halved.station_km == pytest.approx((12, 27.5, 17))


@pytest.mark.quick
def test_an_arm_has_its_own_measured_loss():
    keys = {"segment_db": 35, "attempt_ms": 1, "herald": "single_click", "bright_state": 0.05}
    measured = Hardware(1, 50, 1e3, station_km=25, station_loss_share=10 / 35, **keys)
    by_length = Hardware(1, 35, 1e3, station_km=10, **keys)
    rates = [qrjax.exact_rate(chain, Cutoff()).key_rate for chain in (measured, by_length)]
    assert rates[0] == pytest.approx(rates[1], rel=1e-9) and rates[0] > 0
