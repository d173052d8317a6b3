"""Score a policy that was trained on ranges, frozen, on measured logs. Rules are its rivals.

Usage: python examples/measured_cell.py RUN LOG [LOG ...] [--effort EFFORT]

RUN is the folder of a run on LinkAdaptation-v0 or Scheduler-v0. A LOG is a path with its options,
such as drive.csv,column=SNR. Its samples are taken to be a second apart, and from a car.

With one user, each log is a link by itself. A cell's users take the logs in turn.
"""

import argparse
from itertools import cycle, islice

from harq_gym.agents import load
from harq_gym.baselines import tune
from harq_gym.benchmark import difference, evaluate
from harq_gym.phy.carrier import Carrier

CARRIER = Carrier(frequency_ghz=3.5, subcarrier_spacing_khz=30, bandwidth_mhz=18.36)
SPEED_KMH = 30
LINK_RULES = ("olla", "thompson", "cqi-predictor")
CELL_RULES = ("max-weight",)
#: Each link meets only a second of a log, so it takes many to cover it.
RUN = {"links": 1000, "slots": 1_000_000}

parser = argparse.ArgumentParser()
parser.add_argument("run")
parser.add_argument("logs", nargs="+")
parser.add_argument("--effort", type=float, default=1.0)
arguments = parser.parse_args()

# The log gives the slow changes at their measured level, and a model adds the fast fading.
hold = round(1000 / CARRIER.slot_ms)
doppler = round(CARRIER.doppler(SPEED_KMH), 3)
logs = [f"trace:{log},level=measured,hold={hold},fast=jakes:{doppler}" for log in arguments.logs]

agent = load(arguments.run)
users = agent.task.users
channels = dict(zip(arguments.logs, logs, strict=True))
if users > 1:
    channels = {"the cell": list(islice(cycle(logs), users))}

names = CELL_RULES if users > 1 else LINK_RULES
settings = {"env_id": agent.env_id, "effort": arguments.effort, **agent.env_kwargs}
frozen = {f"{name}, tuned on the ranges": tune(name, **settings) for name in names}
for title, fading in channels.items():
    fitted = {f"{name}, tuned here": tune(name, **settings | {"fading": fading}) for name in names}
    rules = frozen | fitted
    run = {"env_kwargs": {"fading": fading}, **RUN}
    scores = {name: evaluate(rule, **run) for name, rule in rules.items()}
    best = max(scores, key=lambda name: scores[name].throughput)
    gain = difference(agent, rules[best], **run)
    scores["the policy"] = gain.first

    print(title)
    for name, score in scores.items():
        print(f"  {name}: {score.throughput:.3f} bits, {score.outage:.1%} lost")
    low, high = gain.intervals["throughput"]
    print(f"  The policy gains {low:+.3f} to {high:+.3f} bits on {best}.")
