"""The help that our learners have, for a learner from elsewhere to use too."""

from typing import Any

#: A network that suits the task, a last fit to the constraints, and a start near the best price.
AIDS = ("features", "calibration", "price")


def seen_aids(policy: object) -> list[str]:
    """The aids of a policy that does not tell. Its environment's reward had the task's price."""
    model = getattr(policy, "learner", policy)
    network: Any = getattr(model, "policy", model)
    modules: Any = network.modules() if hasattr(network, "state_dict") else []
    ours = any(type(module).__module__.startswith("harq_gym.") for module in modules)
    return ["features"] * ours + ["price"]
