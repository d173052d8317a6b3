"""Play an exported policy with ONNX Runtime and NumPy alone, and time one decision on one core.

    harq-gym train LinkAdaptation --out runs/link
    harq-gym export runs/link --out policy.onnx
    python examples/play_onnx.py policy.onnx [OBSERVATIONS]

OBSERVATIONS is a .npy file with one link's observations, slot after slot. Without it, every entry
is 0, which shows the time of a decision and little else. To drive a link, call `Player.act` in
each slot.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import onnxruntime

BLANK_SLOTS = 2000


class Player:
    """Plays `links` links at once. Make a new one for each episode, since it holds the memory."""

    def __init__(self, path, links=1, seed=0):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        self.metadata = self.session.get_modelmeta().custom_metadata_map
        self.shapes = {each.name: (links, *each.shape[1:]) for each in self.session.get_inputs()}
        self.rng = np.random.default_rng(seed)
        self.state = np.zeros(self.shapes["state"], np.float32) if "state" in self.shapes else None

    def act(self, observations):
        """The action of each link."""
        inputs = {"observation": np.asarray(observations, np.float32)}
        if "uniform" in self.shapes:
            inputs["uniform"] = self.rng.random(self.shapes["uniform"], np.float32)
        if self.state is None:
            return self.session.run(["action"], inputs)[0]
        inputs["state"] = self.state
        actions, self.state = self.session.run(["action", "next_state"], inputs)
        return actions


def main(path, observations_file=None):
    player = Player(path)
    shape = player.shapes["observation"]
    if observations_file:
        slots = np.load(observations_file).astype(np.float32).reshape(-1, *shape)
    else:
        slots = np.zeros((BLANK_SLOTS, *shape), np.float32)

    actions = []
    seconds = []
    for observation in slots:
        start = time.perf_counter()
        action = player.act(observation)
        seconds.append(time.perf_counter() - start)
        actions.append(action[0].tolist())

    metadata = player.metadata
    print(f"{metadata['algo']} on {metadata['env_id']}")
    print("Entries:", *json.loads(metadata["entries"]))
    print("Actions:", json.loads(metadata["actions"])["meaning"])
    print("First actions:", *actions[:10])
    print(f"Size: {Path(path).stat().st_size / 1000:.1f} kB")
    median, slow = 1e6 * np.percentile(seconds, [50, 99])
    print(f"One decision on one core: {median:.0f} microseconds, and 99% within {slow:.0f}")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
