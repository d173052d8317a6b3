"""Each codebook evaluator's adjoint gradient against differences of its own totals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harq_gym.baselines.feedback._solvers.best_response import BestResponse
from harq_gym.baselines.feedback._solvers.packet_program import PacketGrid
from harq_gym.baselines.feedback._solvers.threshold_rule import ThresholdRule
from harq_gym.envs.feedback.codebook import paper_ends
from harq_gym.phy.combining import as_combining
from harq_gym.phy.fading import Nakagami, Rayleigh

WEIGHTS = np.array([4.0, -0.1, -0.8])
LINKS = {
    "law": st.sampled_from([Rayleigh(), Nakagami(2)]),
    "combining": st.sampled_from(["alo", "rtd", "inr"]).map(as_combining),
    "shape": st.tuples(st.integers(1, 5), st.integers(1, 4)),
    "seed": st.integers(0, 10**6),
}


def assert_gradient_is_right(evaluate, powers, ends, tolerance):
    x = np.append(4.0, powers)

    def worth(x):
        return WEIGHTS @ evaluate(x[0], x[1:].reshape(powers.shape), ends).totals

    # Both points lie above a silent power, at which an evaluator changes its quadrature.
    differences = [(worth(x + 2 * h) - worth(x + h)) / 1e-7 for h in 1e-7 * np.eye(len(x))]
    gradient = WEIGHTS @ evaluate(x[0], powers, ends).jacobian
    np.testing.assert_allclose(gradient, differences, atol=tolerance * np.abs(differences).max())


@settings(max_examples=40)
@given(**LINKS)
def test_the_threshold_rule_knows_its_gradient(law, combining, shape, seed):
    rng = np.random.default_rng(seed)
    powers = rng.uniform(2, 20, shape)
    powers[:, 1:] = -np.sort(-powers[:, 1:])
    powers[:, 0] *= rng.random(shape[0]) < 0.7
    assert_gradient_is_right(ThresholdRule(law, combining, 24), powers, paper_ends(*shape), 1e-4)


@pytest.mark.slow
@settings(max_examples=40)
@given(**LINKS, free_ack=st.booleans())
def test_the_best_response_knows_its_gradient(law, combining, shape, seed, free_ack):
    rng = np.random.default_rng(seed)
    ends = rng.random(shape) < 0.4
    ends[-1] = True
    evaluate = BestResponse(PacketGrid(law, combining, free_ack, cells=40, nodes=17), WEIGHTS)
    assert_gradient_is_right(evaluate, rng.uniform(2, 20, shape), ends, 1e-4)


def test_the_threshold_rule_refuses_another_ending_pattern():
    with pytest.raises(ValueError, match="ending pattern"):
        ThresholdRule(Rayleigh(), as_combining("inr"), 24)(
            2, np.ones((2, 2)), np.ones((2, 2), bool)
        )
