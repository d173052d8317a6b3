"""The keywords that a caller gave, over an id's defaults."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from harq_gym.envs.downlink.settings import KEYWORDS


class Asked:
    """Reading a keyword checks it.

    A default that depends on other keywords is put in `defaults` before it is read.
    """

    def __init__(self, env_id: str, given: dict[str, Any]) -> None:
        self.env_id = env_id
        self.given = given
        self.defaults = {name: keyword.default_on(env_id) for name, keyword in KEYWORDS.items()}

    def __getitem__(self, name: str) -> Any:
        return KEYWORDS[name].check(name, self.given.get(name, self.defaults[name]))

    def for_each_user(self, name: str, users: int) -> tuple[Any, ...]:
        """A keyword that may be a list, with an entry for each user."""
        value = self[name]
        if not isinstance(value, tuple):
            return (value,) * users
        if len(value) != users:
            raise ValueError(
                f"{name} must be one value, or one for each of {users} users; got {len(value)}"
            )
        return value

    def unused(self, when: str, *names: str) -> dict[str, None]:
        """Refuse those of `names` that were changed, and return them all as unset.

        The id's own default passes, so that one keyword of ``task.kwargs()`` can be replaced.
        """
        for name in names:
            if name in self.given and not np.array_equal(self.given[name], self.defaults[name]):
                raise ValueError(f"{name} has no effect with {when}; leave it out")
        return dict.fromkeys(names)


def needed(name: str, by_user: Sequence[Any]) -> tuple[Any, ...]:
    """A setting that no user can do without."""
    for user, value in enumerate(by_user):
        if value is None:
            raise ValueError(f"user {user} needs a value of {name}, and has None")
    return tuple(by_user)
