"""Play a saved protocol on an ideal link, with the standard library alone.

    harq-gym tune ack-nack --out results/ack-nack
    python examples/play_protocol.py results/ack-nack/protocol.json [GAINS]

GAINS is a text file with one linear power gain a line. The default is iid Rayleigh fading.

The receiver takes the row of the transmitter's state and of its own case: 0 if the packet in hand
is undecoded, 1 if it has decoded, and 2 if there is none or it has had `max_attempts` slots. Test t
passes if gain × exp(-m) ≥ offsets[t] + slopes[t] × missing, where missing is the linear SNR that
one more slot must bring. It sends symbols[t + 1] for the last test that passes, or else symbols[0].

The margin m starts at 0. With a `loop`, after each first attempt it moves by step × (error -
target), within ±3, where error is 1 if that attempt failed.
"""

import json
import math
import random
import sys
from pathlib import Path


def play(saved, gains):
    """Yield the symbol, the power and the delivered bits of each slot."""
    link, receiver = saved["env_kwargs"], saved["receiver"]
    tables, loop = link["protocol"], receiver["loop"]
    state, attempt, rate, missing, decoded, margin = 0, 0, 0.0, 0.0, False, 0.0
    for gain in gains:
        # The receiver sends the symbol of the last test that the gain passes.
        if loop and attempt == 1:
            margin = min(max(margin + loop["step"] * ((not decoded) - loop["target"]), -3), 3)
        spent = attempt in (0, link["max_attempts"])
        case = 2 if spent else int(decoded)
        symbol, *others = receiver["symbols"][state][case]
        offsets, slopes = receiver["offsets"][state][case], receiver["slopes"][state][case]
        for other, offset, slope in zip(others, offsets, slopes, strict=True):
            if gain * math.exp(-margin) >= offset + slope * missing:
                symbol = other

        # The transmitter follows that symbol's entry.
        if spent or tables["restarts"][state][symbol]:
            attempt, rate, decoded = 0, tables["rates"][state][symbol], False
            missing = 2**rate - 1
        power = tables["powers"][state][symbol]
        state, attempt = tables["next_states"][state][symbol], attempt + 1

        # The decoder needs `missing` more SNR from one slot.
        snr, bits = gain * power, 0.0
        if not decoded and snr >= missing:
            decoded, missing, bits = True, 0.0, rate
        elif not decoded and link["combining"] != "alo":
            missing = (missing - snr) / (1 + snr if link["combining"] == "inr" else 1)
        yield symbol, power, bits


if __name__ == "__main__":
    saved = json.loads(Path(sys.argv[1]).read_text())
    if saved["format"] != "harq-gym/protocol" or saved["format_version"] not in (1, 2):
        sys.exit("This plays version 1 of harq-gym's protocol files.")
    if len(sys.argv) > 2:
        gains = [float(line) for line in Path(sys.argv[2]).read_text().split()]
    else:
        draws = random.Random(0)
        gains = [draws.expovariate(1) for _ in range(100_000)]
    _, powers, bits = zip(*play(saved, gains), strict=True)
    print(f"{sum(bits) / len(gains):.6f} bits at a power of {sum(powers) / len(gains):.6f}")
