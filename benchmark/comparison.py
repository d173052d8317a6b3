"""The main job: train a receiver, and set it beside the analytic policies."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from joblib import Parallel, cpu_count, delayed
from matplotlib.figure import Figure

from harq_gym import _checks
from harq_gym._progress import progress_bar
from harq_gym.agents import ALGORITHMS, train
from harq_gym.agents.settings import check_fit, check_installed, resolve
from harq_gym.baselines import Solution, optimal, solve
from harq_gym.benchmark import plotstyle
from harq_gym.benchmark.evaluation import Evaluation, evaluate
from harq_gym.policy import Policy
from harq_gym.task import FEEDBACK


@dataclass(frozen=True)
class Row:
    """One policy of a comparison.

    Attributes:
        codebook, receiver: Where each came from.
        analytic: The throughput by analysis, where there is one.
        simulated: The scores on the common channel, where the policy can be played.
    """

    name: str
    snr_db: float
    codebook: str
    receiver: str
    feedback_bits: float
    analytic: float | None
    simulated: Evaluation | None

    def to_dict(self) -> dict[str, Any]:
        """The row as strict JSON values."""
        return {
            **asdict(self),
            "feedback_bits": "inf" if math.isinf(self.feedback_bits) else self.feedback_bits,
        }


def compare(
    snr_db: float = 10.0,
    combining: str = "inr",
    max_attempts: int = 2,
    levels: int = 2,
    *,
    fading: object = "rayleigh",
    algo: str = "ppo",
    seed: int = 0,
    slots: int | None = None,
    evaluation_slots: int = 16_000_000,
    progress: bool = True,
) -> list[Row]:
    """Train `algo` on ``Feedback-v0``, with the paper's codebook and with a searched one.

    Every policy is then scored on the same gains, which no learner has met.
    """
    algo, seed = _checks.choice("algo", algo, ALGORITHMS), _checks.integer("seed", seed, 0)
    resolve(algo, {} if slots is None else {"slots": slots})
    check_installed(algo)
    _checks.integer("evaluation_slots", evaluation_slots, 100)
    link: dict[str, Any] = {
        "snr_db": snr_db,
        "combining": combining,
        "max_attempts": max_attempts,
        "fading": fading,
    }
    paper = solve("threshold", levels=levels, **link)
    check_fit(algo, paper.task)
    with progress_bar("Searching for a codebook" if progress else None, 1) as advance:
        searched = solve("best-codebook", levels=levels, **link)
        advance(1)
    # The second learner shows no bar, since two processes cannot share one terminal line.
    learned, learned_on_searched = Parallel(min(cpu_count(), 2))(
        delayed(train)(
            FEEDBACK,
            algo,
            seed,
            design.env_kwargs,
            slots=slots,
            progress=progress and design is paper,
        )
        for design in (paper, searched)
    )

    bits, learner = math.log2(levels), f"learned by {algo}"
    entries: list[tuple[str, str, str, float, Policy]] = [
        ("Classical HARQ", "classical", "ACK/NACK", 1.0, solve("classical", **link)),
        ("Paper's protocol", "paper's", "paper's rule", bits, paper),
        ("Learned policy", "paper's", learner, bits, learned),
        ("Task's optimum", "paper's", "solved", bits, optimal(FEEDBACK, **paper.env_kwargs)),
        ("Learned, best codebook", "searched", learner, bits, learned_on_searched),
        ("Optimum, best codebook", "searched", "solved", bits, searched),
    ]
    rows = [
        Row(
            name,
            paper.snr_db,
            codebook,
            receiver,
            feedback,
            policy.throughput if isinstance(policy, Solution) else None,
            evaluate(policy, seed=seed + 1, slots=evaluation_slots),
        )
        for name, codebook, receiver, feedback, policy in entries
    ]
    limit = solve("ergodic", snr_db, fading=fading).throughput
    return [
        *rows,
        Row("Water-filling limit", paper.snr_db, "any", "full CSI", math.inf, limit, None),
    ]


def comparison_figure(comparisons: Sequence[Sequence[Row]]) -> Figure:
    """One panel of bars for each SNR."""
    figure = Figure(figsize=(7, 3.2 * len(comparisons)), layout="constrained")
    for axes, rows in zip(
        figure.subplots(len(comparisons), squeeze=False)[:, 0], comparisons, strict=True
    ):
        plotstyle.style_axes(axes, "Feasible throughput (bits per channel use), with 95% intervals")
        for place, row in enumerate(rows):
            value, errors = row.analytic or 0.0, None
            if row.simulated:
                value = row.simulated.feasible_throughput
                low, high = row.simulated.intervals["feasible_throughput"]
                errors = [[value - low], [high - value]]
            colour = plotstyle.BLUE if row.analytic else plotstyle.VERMILION
            bars = axes.barh(
                place, value, 0.65, xerr=errors, color=colour if row.simulated else "#bbbbbb"
            )
            axes.bar_label(bars, [f"{value:.4g}"], padding=4, fontsize=plotstyle.FONT_SIZE)
        bits = [
            "full CSI" if math.isinf(row.feedback_bits) else f"{row.feedback_bits:.3g} bit"
            for row in rows
        ]
        axes.set_yticks(
            range(len(rows)), [f"{row.name} ({n})" for row, n in zip(rows, bits, strict=True)]
        )
        axes.set_title(
            f"{rows[0].snr_db:g} dB: learned in orange, analytic in blue",
            fontsize=plotstyle.FONT_SIZE + 1,
        )
        axes.invert_yaxis()
        axes.margins(x=0.1)
        axes.grid(visible=False, axis="y")
    return figure
