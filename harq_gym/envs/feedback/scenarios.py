"""Named links that the analysis cannot solve. Each is ``Feedback-v0`` with these keywords."""

from typing import Any

#: For each scenario's id, the keywords of ``gym.make`` that it stands for.
SCENARIOS: dict[str, dict[str, Any]] = {
    # 3 km/h at 3.5 GHz with 1 ms slots. One symbol in 14 is a pilot, as in a 5G NR slot.
    "HarqGym/Pedestrian-v0": {
        "fading": "jakes:0.01",
        "csi_error": 0.01,
        "pilot_fraction": 1 / 14,
        "feedback_error": 0.01,
    },
    # 60 km/h at 3.5 GHz with 0.5 ms slots, on an estimate from the slot before.
    "HarqGym/Vehicular-v0": {
        "fading": "jakes:0.1",
        "csi_delay": 1,
        "csi_error": 0.01,
        "pilot_fraction": 1 / 14,
        "feedback_error": 0.01,
    },
    # 128 symbols a slot, hopping in frequency so that the slots fade independently.
    "HarqGym/ShortPacket-v0": {"snr_db": 5.0, "blocklength": 128, "modulation": "16qam"},
}
