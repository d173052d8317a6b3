"""Call a torch module on NumPy arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from harq_gym._types import Array


def as_batch(rows: Array) -> Tensor:
    """A float32 copy of `rows`, which may be a view that torch could not share."""
    return torch.from_numpy(np.array(rows, np.float32, order="C"))


@contextmanager
def inference() -> Iterator[None]:
    """Play with no gradients, on one thread.

    More gain nothing on networks this small, and on a busy machine they wait for each other.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.inference_mode():
            yield
    finally:
        torch.set_num_threads(threads)


def on_arrays(module: nn.Module, rows: Array, *arguments: Any) -> Array:
    """Call a module on NumPy rows."""
    with inference():
        result: Array = module(as_batch(rows), *arguments).numpy()
    return result
