"""Which bits of NR's LDPC codeword each attempt sends, from 3GPP TS 38.212.

A codeword lies in a circular buffer. An attempt reads on from the start of its redundancy version
(RV), and wraps round. The interleaver then cuts those bits into one run for each level of the
constellation, the first run on the most reliable level.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from harq_gym._types import Floats
from harq_gym.phy.nr import Scheme

#: Attempts go through the RVs 0, 2, 3 and 1, and then begin again.
VERSIONS = 4
#: Those of 256-QAM.
MOST_LEVELS = 4
#: The first two columns of a base graph are never sent.
_PUNCTURED_COLUMNS = 2
#: With the systematic bits, these first columns of parity make up the code's core.
_CORE_PARITY_COLUMNS = 4
#: Table 5.3.2-1.
_LIFTING_SIZES: list[int] = sorted(
    base * 2**power
    for base in (2, 3, 5, 7, 9, 11, 13, 15)
    for power in range(8)
    if base * 2**power <= 384
)


class BaseGraph(NamedTuple):
    """One of NR's two parity-check structures. A column is as many bits as the lifting size.

    Attributes:
        most_bits: A longer block is cut into equal code blocks.
        starts: The column of the buffer at which each RV starts, in the order of the attempts.
    """

    number: int
    systematic_columns: int
    parity_columns: int
    most_bits: int
    starts: tuple[int, ...]


GRAPH_1 = BaseGraph(1, 22, 46, 8448, starts=(0, 33, 56, 17))
GRAPH_2 = BaseGraph(2, 10, 42, 3840, starts=(0, 25, 43, 13))


class Buffer(NamedTuple):
    """The circular buffer of one code block, less its filler bits. Lengths are in bits.

    Attributes:
        core: The length of its first part: the systematic bits that are sent, and the core parity.
        starts: Where each RV starts.
        uses: The channel uses of an attempt.
    """

    graph: BaseGraph
    lifting_size: int
    length: int
    core: int
    starts: tuple[int, ...]
    uses: float
    levels: int


class Segments(NamedTuple):
    """The stretches of a buffer whose bits have all been sent alike.

    Attributes:
        bits: The length of each, for each channel use of an attempt.
        core_shares: The share of the buffer's core that each is.
        copies: By (segment, RV, level): how often an attempt sends each bit on that level.
    """

    bits: Floats
    core_shares: Floats
    copies: Floats


def buffer_of(scheme: Scheme, blocklength: int) -> Buffer:
    """The buffer of a block that fills `blocklength` channel uses, with no CRC.

    >>> buffer = buffer_of(Scheme(6, 948 / 1024), blocklength=1000)
    >>> buffer.graph.number, buffer.lifting_size, buffer.length
    (1, 256, 16818)
    """
    graph = _base_graph(math.floor(scheme.rate * blocklength), scheme.code_rate)
    code_blocks = math.ceil(scheme.rate * blocklength / graph.most_bits)
    uses = blocklength / code_blocks
    bits = math.floor(scheme.rate * uses)
    size = next(size for size in _LIFTING_SIZES if _columns_used(graph, bits) * size >= bits)

    systematic = max(bits - _PUNCTURED_COLUMNS * size, 0)
    first_parity = graph.systematic_columns - _PUNCTURED_COLUMNS

    def place(column: int) -> int:
        """The filler bits lie between the systematic bits and the parity."""
        return min(column * size, systematic) + max(column - first_parity, 0) * size

    return Buffer(
        graph=graph,
        lifting_size=size,
        length=systematic + graph.parity_columns * size,
        core=systematic + _CORE_PARITY_COLUMNS * size,
        starts=tuple(map(place, graph.starts)),
        uses=uses,
        levels=scheme.bits_per_symbol // 2,
    )


def _base_graph(bits: int, code_rate: float) -> BaseGraph:
    """Clause 7.2.2."""
    if bits <= 292 or code_rate <= 0.25 or (bits <= 3824 and code_rate <= 0.67):
        return GRAPH_2
    return GRAPH_1


def _columns_used(graph: BaseGraph, bits: int) -> int:
    """Clause 5.2.2: a short block fills fewer of graph 2's systematic columns."""
    if graph is GRAPH_1 or bits > 640:
        return graph.systematic_columns
    if bits > 560:
        return 9
    return 8 if bits > 192 else 6


def segments_of(buffer: Buffer, versions: int) -> Segments:
    """Cut up what the first `versions` RVs send."""
    run = 2 * buffer.uses  # the bits on one level
    run_ends = np.add.outer(buffer.starts[:versions], run * np.arange(buffer.levels + 1))
    cuts = sorted({0.0, buffer.core, buffer.length, *(run_ends % buffer.length).flat})

    bits = []
    core_shares = []
    copies = []
    for low, high in pairwise(cuts):
        middle = (low + high) / 2
        # How often the reading has passed this place, when each run ends.
        passes = np.ceil((run_ends - middle) / buffer.length)
        sent = np.zeros((VERSIONS, MOST_LEVELS))
        sent[:versions, : buffer.levels] = np.diff(passes)
        if sent.any():
            bits.append((high - low) / buffer.uses)
            core_shares.append((high - low) / buffer.core if middle < buffer.core else 0.0)
            copies.append(sent)
    return Segments(np.array(bits), np.array(core_shares), np.array(copies))
