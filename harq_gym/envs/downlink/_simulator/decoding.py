"""Soft combining, and whether a block decodes."""

import math

import numpy as np

from harq_gym._types import Floats
from harq_gym.envs.downlink._simulator.compiling import compiled
from harq_gym.envs.downlink._simulator.model import (
    LDPC_CODE,
    MEASURED_CODE,
    NR_CODE,
    Model,
    Rate,
    Segment,
)
from harq_gym.envs.downlink._simulator.state import Block
from harq_gym.phy.codes.bicm import POINTS, POINTS_PER_BIT
from harq_gym.phy.codes.bler import LEAST_SNR, ROUNDING_DB
from harq_gym.phy.codes.ldpc import BINARY_POINTS, BINARY_POINTS_PER_SNR, need_factor
from harq_gym.phy.codes.rate_matching import VERSIONS

compiled(need_factor)  # Here, since `harq_gym.phy` never imports Numba.


@compiled
def decodes(model: Model, block: Block, soft: Floats, snr: float, noise: float) -> bool:
    """Add an attempt to a block's soft buffer, and try to decode it."""
    # Attempts that are combined share one draw. So the chance of failing them all is the last
    # error probability, and not the product.
    combines = model.adds_snr or model.adds_information
    if block.attempts == 1 or not combines:
        block.noise = noise

    if model.adds_snr:
        block.gathered += snr
        snr = block.gathered

    rate: Rate = model.rates[block.mcs]
    if model.code.kind == NR_CODE:
        return nr_information(model, block, rate, snr) >= rate.bits
    if model.code.kind == LDPC_CODE:
        return ldpc_decodes(model, block, soft, rate, snr)

    information = math.log2(1 + snr)
    if model.adds_information:
        block.gathered += information
        information = block.gathered

    if model.code.kind == MEASURED_CODE:
        # Combined attempts count as the one attempt that has the same Gaussian capacity.
        equivalent_snr = math.expm1(information * math.log(2))
        return block.noise >= measured_bler(model, rate, equivalent_snr)
    return information >= rate.bits


@compiled
def nr_information(model: Model, block: Block, rate: Rate, snr: float) -> float:
    """The normal approximation: C + √(V / n) × noise, with the block's standard normal draw.

    C and V are the BICM capacity and dispersion of its constellation, and n is the blocklength.
    Incremental redundancy adds both up over the attempts.
    """
    code = model.code
    point, along = place_in_tables(model, rate, snr)
    mean = interpolate(code.capacity, point, along)
    variance = interpolate(code.variance, point, along)
    if model.adds_information:
        block.gathered += mean
        block.variance += variance
        mean = block.gathered
        variance = block.variance
    return mean + math.sqrt(variance) * block.noise


@compiled
def ldpc_decodes(model: Model, block: Block, soft: Floats, rate: Rate, snr: float) -> bool:
    """The model of `harq_gym.phy.codes.ldpc`. Only incremental redundancy sends later RVs."""
    code = model.code
    attempts = block.attempts if model.adds_information else 1
    version = (attempts - 1) % VERSIONS
    point, along = place_in_tables(model, rate, snr)
    for level in range(rate.levels):
        earlier = soft[version, level] if attempts > VERSIONS else 0.0
        soft[version, level] = earlier + interpolate(code.binary_snrs[level], point, along)

    information, core = buffer_information(model, block.mcs, soft, min(attempts, VERSIONS))
    variance = interpolate(code.variance, point, along)
    if model.adds_information:
        block.gathered = information
        block.variance += variance
        variance = block.variance
    needed = rate.bits * need_factor(core, rate.core_weight, rate.least_core)
    return information + math.sqrt(variance) * block.noise >= needed


@compiled
def buffer_information(model: Model, mcs: int, soft: Floats, versions: int) -> tuple[float, float]:
    """What a buffer holds after some RVs: in bits per channel use, and for each bit of its core."""
    code = model.code
    information = 0.0
    core = 0.0
    for index in range(code.segment_ends[mcs, versions - 1], code.segment_ends[mcs, versions]):
        snr = 0.0
        for version in range(versions):
            for level in range(model.rates[mcs].levels):
                snr += code.copies[index, version, level] * soft[version, level]
        position = min(BINARY_POINTS_PER_SNR * snr, BINARY_POINTS - 1)
        held = interpolate(code.binary_information, int(position), position - int(position))
        segment: Segment = code.segments[index]
        information += segment.bits * held
        core += segment.core_share * held
    return information, core


@compiled
def place_in_tables(model: Model, rate: Rate, snr: float) -> tuple[int, float]:
    """The point at or below an SNR in an NR code's tables, and how far on the SNR lies."""
    position = min(POINTS_PER_BIT * math.log2(1 + snr / model.code.gap), POINTS - 1)
    return rate.first_point + int(position), position - int(position)


@compiled
def interpolate(table: Floats, point: int, along: float) -> float:
    """A table's value `along` of the way from one point to the next."""
    value: float = table[point] + along * (table[point + 1] - table[point])
    return value


@compiled
def measured_bler(model: Model, rate: Rate, snr: float) -> float:
    """The error rate on an MCS's curve, as `BlerTable` reads it."""
    curve_db = model.code.snr_db[rate.first_point : rate.end_point]
    curve = model.code.bler[rate.first_point : rate.end_point]
    snr_db = 10 * math.log10(max(snr, LEAST_SNR))
    if snr_db < curve_db[0] - ROUNDING_DB:
        return 1.0
    if snr_db <= curve_db[0]:
        return float(curve[0])
    if snr_db >= curve_db[-1]:
        return float(curve[-1])

    after = np.searchsorted(curve_db, snr_db, side="right")
    before = after - 1
    along = (snr_db - curve_db[before]) / (curve_db[after] - curve_db[before])
    if curve[after] == 0:
        return float(curve[before] * (1 - along))
    return float(curve[before] * (curve[after] / curve[before]) ** along)
