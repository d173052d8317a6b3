"""Train on the first part of an SNR log, and score on the rest.

Usage: python examples/measured_trace.py [LOG]. Without a log, it makes up a slowly fading one.
"""

import sys

import numpy as np

from harq_gym.agents import train
from harq_gym.baselines import solve
from harq_gym.benchmark import evaluate
from harq_gym.phy.fading import Jakes, Trace

if sys.argv[1:]:
    trace = Trace.from_file(sys.argv[1])
else:
    trace = Trace(Jakes(0.05).start(np.random.default_rng(0), 1).draw(20_000)[:, 0])
early, late = trace.split(0.7)

paper = solve("threshold", snr_db=10)
agent = train(paper.env_id, "tabular", env_kwargs={**paper.env_kwargs, "fading": early})
for name, policy in (("the paper's rule, designed for iid Rayleigh", paper), ("learned", agent)):
    score = evaluate(policy, env_kwargs={"fading": late})
    print(f"{score.feasible_throughput:.3f} bits: {name}")
