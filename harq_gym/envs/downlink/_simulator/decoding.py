"""Soft combining, and whether a block decodes."""

import math

import numpy as np

from harq_gym._types import Floats
from harq_gym.envs.downlink._simulator.compiling import compiled
from harq_gym.envs.downlink._simulator.model import MEASURED_CODE, NR_CODE, Model, Rate
from harq_gym.envs.downlink._simulator.state import Block
from harq_gym.phy.codes.bicm import POINTS, POINTS_PER_BIT
from harq_gym.phy.codes.bler import LEAST_SNR, ROUNDING_DB


@compiled
def decodes(model: Model, block: Block, snr: float, noise: float) -> bool:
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
    position = min(POINTS_PER_BIT * math.log2(1 + snr / code.gap), POINTS - 1)
    point = rate.first_point + int(position)
    along = position - int(position)
    mean = interpolate(code.capacity, point, along)
    variance = interpolate(code.variance, point, along)
    if model.adds_information:
        block.gathered += mean
        block.variance += variance
        mean = block.gathered
        variance = block.variance
    return mean + math.sqrt(variance) * block.noise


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
