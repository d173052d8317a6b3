"""State diagrams."""

import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.patches import FancyArrowPatch

from harq_gym.envs.feedback.diagram import draw_protocol


def random_tables(states, levels):
    rng, shape = np.random.default_rng(states), (states, levels)
    powers, rates = 10 ** rng.uniform(-2, 3, shape), 10 ** rng.uniform(-2, 1, shape)
    return powers, rates, rng.random(shape) < 0.5, rng.integers(states, size=shape)


@pytest.mark.parametrize("shape", [(1, 2), (2, 2), (3, 3), (4, 2), (5, 4), (6, 4), (16, 2), (2, 8)])
def test_every_entry_can_be_read(shape):
    figure = draw_protocol(*random_tables(*shape))
    renderer = FigureCanvasAgg(figure).get_renderer()
    entries = [text for text in figure.axes[0].texts if "→" in text.get_text()]
    boxes = [text.get_window_extent(renderer) for text in entries]
    assert len(boxes) == np.prod(shape)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


@pytest.mark.parametrize("states", [4, 16])
def test_the_arrows_are_the_transitions(states):
    tables = random_tables(states, 2)
    patches = draw_protocol(*tables).axes[0].patches
    nodes = np.array([patch.center for patch in patches if hasattr(patch, "center")])
    curves = [patch._path_original for patch in patches if isinstance(patch, FancyArrowPatch)]
    arrows = [
        tuple(np.linalg.norm(nodes - end, axis=1).argmin() for end in curve.vertices[[0, -1]])
        for curve in curves
    ]
    assert sorted(arrows) == sorted({(s, t) for s, row in enumerate(tables[3]) for t in row})


def test_a_fixed_rate_is_said_once_and_a_title_stays_text():
    figure = draw_protocol([[0, 12.5]], [[3, 3]], [[True, False]], [[0, 0]], title=r"$\oops$")
    FigureCanvasAgg(figure).draw()
    texts = [text.get_text() for text in figure.axes[0].texts]
    assert {"0: new, silent → 0", "1: more, P 12.5 → 0", r"$\oops$"} <= set(texts)
    assert sum("Rate: 3 bits" in text for text in texts) == 1


def test_a_protocol_too_large_to_read_is_refused():
    with pytest.raises(ValueError, match="at most 32 levels"):
        draw_protocol(*random_tables(2, 33))


def test_many_states_are_plotted():
    powers, rates, _, targets = tables = random_tables(160, 2)
    moves, *plots = draw_protocol(*tables).axes
    for symbol in range(2):
        arcs = moves.lines[symbol].get_xdata().reshape(160, -1)
        assert np.allclose(arcs[:, [0, -2]], np.column_stack([range(160), targets[:, symbol]]))
        for axes, table in zip(plots, (powers, rates), strict=True):
            assert np.array_equal(axes.collections[symbol].get_offsets()[:, 1], table[:, symbol])
