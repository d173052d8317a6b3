"""Tell a list with an entry for each user from an axis of a sweep.

From format version 4, a flat list of a user's setting is one task. Before that it was an axis, and
such a file must still give the same tasks.
"""

import warnings
from collections.abc import Callable
from typing import Any

from harq_gym.core.lookup import family_of

Block = dict[str, Any]
FIRST_VERSION = 4


def with_user_lists(block: Block, version: int, is_valid: Callable[[Block], bool]) -> Block:
    """A block in which each list by user is an axis of that one value.

    An older file's lists are taken by user only if they have no meaning as axes.
    """
    env_ids = block["env_id"] if isinstance(block["env_id"], list) else [block["env_id"]]
    by_user = {key for env_id in env_ids for key in family_of(env_id).user_keywords}
    lists = {key: [value] for key, value in block.items() if key in by_user and _is_flat(value)}
    cell = block | lists
    if version >= FIRST_VERSION:
        return cell
    if all(len(values) == 1 for (values,) in lists.values()) or not is_valid(cell):
        return block
    if not is_valid(block):
        return cell
    warnings.warn(
        f"each list of {', '.join(lists)} is an axis, as the sweep's format_version is {version}. "
        f"For one task with an entry for each user, set format_version = {FIRST_VERSION}",
        stacklevel=2,
    )
    return block


def _is_flat(value: object) -> bool:
    if not isinstance(value, list) or not value:
        return False
    return not any(isinstance(item, list) for item in value)
