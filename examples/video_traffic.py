"""Turn a log of video frames into packets for each slot, and serve it beside a full buffer.

Usage: python examples/video_traffic.py FRAMES

Each line of FRAMES has a frame's bytes, and the seconds to the next frame. The packets are written
to video_packets.csv.
"""

import sys

import numpy as np

from harq_gym.baselines import tune
from harq_gym.benchmark import evaluate
from harq_gym.phy.carrier import Carrier

CARRIER = Carrier(frequency_ghz=3.5, subcarrier_spacing_khz=30, bandwidth_mhz=38.16)
PACKET_BYTES = 1500
DEADLINE_MS = 20
WALKING_KMH = 5

frame_bytes, seconds_to_next = np.loadtxt(sys.argv[1], delimiter=",", unpack=True)

# A frame is a burst of packets, in the slot in which it is made.
slot_seconds = CARRIER.slot_ms / 1000
ends = np.cumsum(seconds_to_next)
frame_slots = ((ends - seconds_to_next) / slot_seconds).astype(int)
packets = np.zeros(int(ends[-1] / slot_seconds) + 1, int)
np.add.at(packets, frame_slots, np.ceil(frame_bytes / PACKET_BYTES).astype(int))
with open("video_packets.csv", "w") as file:
    np.savetxt(file, packets, fmt="%d", header="packets", comments="")

# A packet's size is in the units of a rate: its bits, over the channel uses of a slot.
uses_in_a_slot = 1e6 * CARRIER.megabits_per_second(1.0) * slot_seconds
rule = tune(
    "m-lwdf",
    # The download is class 1. Leave these three out, and tuning finds values that meet the cap.
    class1_weight=0.1,
    class1_margin_db=0,
    margin_db=0,
    users=2,
    gain_db=0,
    fading=f"jakes:{CARRIER.doppler(WALKING_KMH)}",
    arrivals=["trace:video_packets.csv", "full"],
    packet_size=[8 * PACKET_BYTES / uses_in_a_slot, None],
    deadline=[round(DEADLINE_MS / CARRIER.slot_ms), None],
    max_outage=[0.05, None],
)
scores = evaluate(rule, slots=200_000)

video, download = CARRIER.megabits_per_second(np.array(scores.user_throughput))
print(f"The video gets {video:.1f} Mbit/s, and loses {scores.user_outage[0]:.1%} of its packets.")
print(f"The download gets {download:.1f} Mbit/s.")
histogram = np.array(scores.user_latency_histogram[0])
cdf = histogram.cumsum() / histogram.sum()
for slots in range(10, len(cdf), 10):
    print(
        f"{cdf[slots]:.1%} of the video's packets take {CARRIER.milliseconds(slots):g} ms or less."
    )
