"""A task as the plain numbers and tables that compiled code can read."""

from typing import NamedTuple

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.envs.downlink._simulator.state import Records, record_type
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.phy.codes.bler import falling_bler
from harq_gym.phy.codes.ldpc import LdpcCode, binary_table
from harq_gym.phy.codes.multirate import MeasuredCode, NrCode
from harq_gym.phy.codes.rate_matching import VERSIONS

IDEAL_CODE, NR_CODE, LDPC_CODE, MEASURED_CODE = range(4)


class Choice:
    """What an action stands for."""

    user: int
    mcs: int
    power: float


class Rate:
    """One MCS."""

    #: Bits per channel use.
    bits: float
    #: With ``cqi="exact"``, its `Observer.enough`.
    enough: float
    #: Where its part of the code's tables begins and ends.
    first_point: int
    end_point: int
    #: With the LDPC code, the levels of its constellation, and its `CoreFit`.
    levels: int
    core_weight: float
    least_core: float


class Flow:
    """One user's traffic, as in `Traffic`, and its `Observer.packet_scale`."""

    queued: bool
    packet_size: float
    lifetime: int
    packet_scale: float


class Segment:
    """A stretch of the LDPC code's buffer. The fields are those of `Segments`."""

    bits: float
    core_share: float


class Code(NamedTuple):
    """The error-correcting code. Tables that its `kind` does not use are empty.

    Attributes:
        gap: The linear factor by which the NR code falls short of BICM capacity.
        capacity, variance: The mean and variance of an attempt's information, with the NR code.
        snr_db, bler: The points of the measured curves.
        binary_snrs, binary_information: `LdpcCode.binary_snrs`, and `binary_table`.
        segments, copies: The `Segments` of every MCS and number of RVs sent, end to end.
        segment_ends: By (MCS, RVs sent), where those end. They begin where one RV fewer ends.
    """

    kind: int
    gap: float = 1.0
    capacity: Floats = np.empty(0)
    variance: Floats = np.empty(0)
    snr_db: Floats = np.empty(0)
    bler: Floats = np.empty(0)
    binary_snrs: Floats = np.empty((0, 0))
    binary_information: Floats = np.empty(0)
    segments: Records = np.empty(0, record_type(Segment))
    copies: Floats = np.empty((0, 0, 0))
    segment_ends: Ints = np.empty((0, 0), np.int64)


class Model(NamedTuple):
    """The settings of a `DownlinkTask` and its `Observer`, under their names there.

    Attributes:
        choices: A `Choice` for each action.
        rates: A `Rate` for each MCS.
        flows: A `Flow` for each user.
        block_packets, shown_waits: By user, even where the users do not differ.
        adds_snr, adds_information: Whether attempts combine by Chase combining, or by
            incremental redundancy.
        cqi_gains: The least gain at which each CQI from 1 on is reported.
    """

    choices: Records
    rates: Records
    code: Code
    adds_snr: bool
    adds_information: bool
    max_attempts: int
    round_trip: int
    queued: bool
    flows: Records
    block_packets: Ints
    budget: float
    price: float
    exact_cqi: bool
    cqi_period: int
    cqi_delay: int
    cqi_history: int
    cqi_gains: Floats
    top_rate: float
    shown_waits: Floats
    due_slots: int


def model_of(task: DownlinkTask) -> Model:
    """The model of a task. Its types are the same for every task, so one compilation serves all."""
    exact_cqi = task.cqi == "exact"
    rates = np.zeros(len(task.rates), record_type(Rate))
    rates["bits"] = task.rates
    if exact_cqi:
        rates["enough"] = task.observer.enough
    return Model(
        choices=_choices(task),
        rates=rates,
        code=_code(task, rates),
        adds_snr=task.combining.accumulates == "snr",
        adds_information=task.combining.accumulates == "information",
        max_attempts=task.max_attempts,
        round_trip=task.round_trip,
        queued=task.queued,
        flows=_flows(task),
        block_packets=task.traffic.block_packets,
        budget=task.budget,
        price=task.price,
        exact_cqi=exact_cqi,
        cqi_period=task.cqi_period or 1,
        cqi_delay=task.cqi_delay or 0,
        cqi_history=task.cqi_history or 0,
        cqi_gains=np.empty(0) if exact_cqi else task.cqi_snrs[1:] / task.budget,
        top_rate=max(task.rates),
        shown_waits=task.observer.shown_waits * np.ones((task.users, 1)),
        due_slots=task.observer.due_slots,
    )


def _choices(task: DownlinkTask) -> Records:
    user, mcs, level = np.indices(task.action_counts)
    choices = np.zeros(task.action_counts, record_type(Choice))
    choices["user"] = user
    choices["mcs"] = mcs
    choices["power"] = np.array(task.powers)[level]
    return choices.ravel()


def _flows(task: DownlinkTask) -> Records:
    flows = np.zeros(task.users, record_type(Flow))
    flows["queued"] = task.traffic.queued
    flows["packet_size"] = task.traffic.packet_sizes
    flows["lifetime"] = task.traffic.lifetimes
    flows["packet_scale"] = task.observer.packet_scale
    return flows


def _code(task: DownlinkTask, rates: Records) -> Code:
    """The task's code. It notes in `rates` where each one's points are."""
    code = task.error_model
    if isinstance(code, NrCode):
        rates["first_point"] = code.starts
        # Interpolation at the last point reads one more, and gives it no weight.
        capacity = np.append(code.capacity, 0)
        variance = np.append(code.dispersion / code.blocklength, 0)
        tables = Code(NR_CODE, gap=code.gap, capacity=capacity, variance=variance)
        return _with_buffer(tables, code, rates) if isinstance(code, LdpcCode) else tables
    if isinstance(code, MeasuredCode):
        points = [len(table.snr_db) for table in code.tables]
        rates["end_point"] = np.cumsum(points)
        rates["first_point"] = rates["end_point"] - points
        snr_db = np.concatenate([table.snr_db for table in code.tables])
        bler = np.concatenate([falling_bler(table) for table in code.tables])
        return Code(MEASURED_CODE, snr_db=snr_db, bler=bler)
    return Code(IDEAL_CODE)


def _with_buffer(tables: Code, code: LdpcCode, rates: Records) -> Code:
    """The NR code's `tables`, and those of the LDPC code's circular buffer."""
    rates["core_weight"], rates["least_core"] = np.transpose(code.fits)
    rates["levels"] = code.levels
    parts = [part for by_versions in code.segments for part in by_versions]
    counts = np.reshape([len(part.bits) for part in parts], (len(rates), VERSIONS))
    segments = np.zeros(counts.sum(), record_type(Segment))
    segments["bits"] = np.concatenate([part.bits for part in parts])
    segments["core_share"] = np.concatenate([part.core_shares for part in parts])
    ends = counts.cumsum().reshape(counts.shape)
    return tables._replace(
        kind=LDPC_CODE,
        binary_snrs=np.pad(code.binary_snrs, [(0, 0), (0, 1)]),
        binary_information=np.append(binary_table(), 0),
        segments=segments,
        copies=np.concatenate([part.copies for part in parts]),
        segment_ends=np.column_stack([ends[:, 0] - counts[:, 0], ends]),
    )
