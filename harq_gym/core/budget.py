"""Dual ascent on the price of power, and on the price of a lost packet."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from harq_gym import _checks
from harq_gym._types import Bools, Reals, RealsT
from harq_gym.core.task import USER_KEYS, BaseTask, as_max_outage

#: The format versions that added fields to a controller's state, which has them only under caps.
_OUTAGE_FIELDS = ("max_outage", "outage_price", "outage_step", "packets", "outages")
_ADDED_IN = dict.fromkeys(_OUTAGE_FIELDS, 2) | {"user_caps": 3}
#: The outage price waits until this many packets were lost, or were allowed to be.
_LEAST_OUTAGES = 10
#: A user's first multiplier is this share of a good slot's bits, over the root of their cap.
_FIRST_USER_CHARGE = 0.3
#: It stays within this factor of that.
_USER_SPAN = 100


@dataclass
class UserCap:
    """A cap on one user's outage, and its multiplier. The fields are as on `BudgetController`.

    Attributes:
        lowest, highest: Limits on `outage_price`.
    """

    user: int
    max_outage: float
    outage_price: float
    lowest: float
    highest: float
    packets: int = 0
    outages: int = 0

    def __post_init__(self) -> None:
        self.user = _checks.integer("user", self.user, 0)
        self.max_outage = as_max_outage(self.max_outage)
        self.lowest = _checks.number("lowest", self.lowest, 0, above=True)
        self.highest = _checks.number("highest", self.highest, self.lowest)
        self.outage_price = _checks.number(
            "outage_price", self.outage_price, self.lowest, self.highest
        )
        self.packets = _checks.integer("packets", self.packets, 0)
        self.outages = _checks.integer("outages", self.outages, 0, self.packets)


def user_caps_of(task: BaseTask) -> list[UserCap]:
    """The task's caps on single users, each with a first guess at its multiplier.

    Meeting one takes slots from the other users, so the guess is in the bits of a slot.
    """
    caps = []
    for user, cap in enumerate(task.user_caps):
        if cap is not None:
            price = _FIRST_USER_CHARGE * task.bits_scale / math.sqrt(cap)
            caps.append(UserCap(user, cap, price, price / _USER_SPAN, price * _USER_SPAN))
    return caps


@dataclass
class BudgetController:
    """Raises the price while mean power is over budget, and lowers it while it is under.

    After each `window` slots, summed over links, the price is multiplied by
    ``exp(step_size * (mean power / budget - 1))``, with the bracket clipped to [-1, 1]. The
    step is relative, so one setting serves every SNR.

    Under a cap on outage a second Lagrange multiplier, `outage_price`, follows the share of lost
    packets in the same way. Each packet that ends then pays
    ``outage_price * (max_outage - lost)``, where lost is 0 or 1.

    Attributes:
        budget: The limit on mean power.
        price: The current price, in bits per channel use for each unit of linear power.
        step_size: The largest relative change in one update. 0 holds the price.
        window: Slots between updates.
        lowest, highest: Limits on the price, which keep it from winding up while an untrained
            agent overspends or stays silent.
        spent, slots: The power and the slots counted so far in this window.
        max_outage: The cap on the share of packets that are lost, or None.
        outage_price: The current charge for a lost packet, in bits per channel use. Under a cap,
            0 stands for a first guess: ``price * budget / sqrt(max_outage)``.
        outage_step: Its largest relative change in one update, as a multiple of `step_size`.
        packets, outages: The packets that ended and that were lost since it last changed.
        user_caps: In place of `max_outage`, a cap with its own multiplier for each of some users.
            Each is updated with the price of power, once it has counted enough packets.
    """

    budget: float
    price: float
    step_size: float = 0.01
    window: int = 4096
    lowest: float = 0.0
    highest: float = 1e100
    spent: float = 0.0
    slots: int = 0
    max_outage: float | None = None
    outage_price: float = 0.0
    outage_step: float = 2.0
    packets: int = 0
    outages: int = 0
    user_caps: Sequence[UserCap] = ()

    def __post_init__(self) -> None:
        self.budget = _checks.number("budget", self.budget, 0, above=True)
        self.lowest = _checks.number("lowest", self.lowest, 0)
        self.highest = _checks.number("highest", self.highest, self.lowest)
        self.price = _checks.number("price", self.price, self.lowest, self.highest)
        self.step_size = _checks.number("step_size", self.step_size, 0, 1)
        self.window = _checks.integer("window", self.window, 1)
        self.spent = _checks.number("spent", self.spent, 0)
        self.slots = _checks.integer("slots", self.slots, 0)
        if not self.price:
            raise ValueError("price must be above 0, since the controller changes it by factors")
        self.outage_price = _checks.number("outage_price", self.outage_price, 0)
        self.outage_step = _checks.number("outage_step", self.outage_step, 0, 100)
        self.packets = _checks.integer("packets", self.packets, 0)
        self.outages = _checks.integer("outages", self.outages, 0, self.packets)
        if self.max_outage is not None:
            self._set_cap(self.max_outage)
        elif self.outage_price:
            raise ValueError("outage_price needs max_outage; for a fixed charge use outage_penalty")
        self._set_user_caps(self.user_caps)

    def _set_cap(self, max_outage: float) -> None:
        self.max_outage = cap = as_max_outage(max_outage)
        self.outage_price = self.outage_price or self.price * self.budget / math.sqrt(cap)

    def _set_user_caps(self, caps: Sequence[UserCap]) -> None:
        if caps and self.max_outage is not None:
            raise ValueError("a controller has max_outage or user_caps, and not both")
        self.user_caps = tuple(map(replace, caps))  # Copies, so that no two controllers share one.

    @classmethod
    def for_task(cls, task: BaseTask, span: float = 100.0, **settings: Any) -> BudgetController:
        """Take the task's budget and cap, and stay within a factor `span` of its price."""
        price = task.first_price
        span = _checks.number("span", span, 1)
        settings = {"max_outage": task.max_outage, "user_caps": user_caps_of(task), **settings}
        return cls(task.budget, price, lowest=price / span, highest=price * span, **settings)

    @classmethod
    def checked(cls, controller: BudgetController | None, task: BaseTask) -> BudgetController:
        """Return `controller` if it is for this task's constraints, or a new one for None.

        A controller that has no cap on outage takes the task's.
        """
        if controller is None:
            return cls.for_task(task)
        if not math.isclose(controller.budget, task.budget):
            raise ValueError(
                f"controller has budget {controller.budget:g}, but the task's is {task.budget:g}"
            )
        if task.max_outage is not None and controller.max_outage is None:
            controller._set_cap(task.max_outage)
        if task.max_outage not in (None, controller.max_outage):
            raise ValueError(
                f"controller has max_outage {controller.max_outage:g}, "
                f"but the task's is {task.max_outage:g}"
            )
        if task.user_caps and not controller.user_caps:
            controller._set_user_caps(user_caps_of(task))
        own = {cap.user: cap.max_outage for cap in controller.user_caps}
        if own and own != task.caps:
            raise ValueError(
                f"controller has the users' caps {own}, "
                f"but the task's max_outage is {task.stated_caps}"
            )
        return controller

    def reprice(self, costs: RealsT, task_price: float) -> RealsT:
        """Count slots played at `costs`. Return what to add to rewards made at `task_price`.

        `costs` is one linear power or an array of them. The result has its shape, and is in bits
        per channel use.
        """
        change = self.price_change(costs, task_price)
        self.count(costs)
        return change

    def price_change(self, costs: RealsT, task_price: float) -> RealsT:
        """What to add to rewards made at `task_price`, to have them at the current price."""
        return (task_price - self.price) * (costs - self.budget)

    def count(self, costs: Reals) -> None:
        """Take note of one slot's power, or an array of them, and update the price when due."""
        spent, slots = (costs.sum(), costs.size) if isinstance(costs, np.ndarray) else (costs, 1)
        self.spent += float(spent)
        self.slots += slots
        if self.slots >= self.window:
            excess = min(self.spent / self.slots / self.budget - 1, 1)
            price = self.price * math.exp(self.step_size * excess)
            self.price = min(max(price, self.lowest), self.highest)
            self.spent = 0.0
            self.slots = 0
            for cap in self.user_caps:
                self._update_outage_price(cap, cap.lowest, cap.highest)

    @property
    def loss_keys(self) -> tuple[str, ...]:
        """The keys of `info` that `reprice_losses` reads."""
        if self.user_caps:
            return USER_KEYS
        return () if self.max_outage is None else ("packet_done", "outage")

    def reprice_losses(self, info: Mapping[str, Any]) -> Reals:
        """`reprice_outages` for whichever caps there are, from the `info` of one slot or many."""
        if not self.loss_keys:
            return 0.0
        ended, lost = (info[key] for key in self.loss_keys)
        if not self.user_caps:
            return self.reprice_outages(ended, lost)
        change: Reals = 0.0
        for cap in self.user_caps:
            own_ended = ended[..., cap.user]
            own_lost = lost[..., cap.user]
            change = change + cap.outage_price * (cap.max_outage * own_ended - own_lost)
            cap.packets += int(own_ended.sum())
            cap.outages += int(own_lost.sum())
        return change

    def reprice_outages(self, ended: bool | Bools, lost: bool | Bools) -> Reals:
        """Count slots by their ``packet_done`` and ``outage``. Return what to add to rewards."""
        change = self.outage_charge(ended, lost)
        self.count_outages(ended, lost)
        return change

    def outage_charge(self, ended: bool | Bools, lost: bool | Bools) -> Reals:
        """What to add to rewards for the cap. Its mean is 0 when the outage is on the cap."""
        if self.max_outage is None:
            return 0.0
        return self.outage_price * (self.max_outage * ended - lost)

    def count_outages(self, ended: bool | Bools, lost: bool | Bools) -> None:
        """Take note of one slot's packet, or an array of them, and update `outage_price` when due.

        An update needs a quarter of a `window` of packets, and enough of them to show a rare loss.
        """
        if self.max_outage is None:
            return
        self.packets += int(np.sum(ended))
        self.outages += int(np.sum(lost))
        if 4 * self.packets >= self.window:
            # A lost packet is worth between a hundredth of a slot's power and the power of all
            # the slots that may pass between two losses.
            lowest = self.price / 100 * self.budget
            highest = self.highest / self.max_outage * self.budget
            self._update_outage_price(self, lowest, highest)

    def _update_outage_price(
        self, cap: BudgetController | UserCap, lowest: float, highest: float
    ) -> None:
        """One step of dual ascent, if enough packets have been counted to show a rare loss."""
        assert cap.max_outage is not None
        allowed = cap.max_outage * cap.packets
        if max(allowed, cap.outages / 2) < _LEAST_OUTAGES:
            return
        excess = min(cap.outages / allowed - 1, 1)
        price = cap.outage_price * math.exp(self.outage_step * self.step_size * excess)
        cap.outage_price = min(max(price, lowest), highest)
        cap.packets = cap.outages = 0

    def state(self) -> dict[str, Any]:
        """Everything that `from_state` needs, as JSON values."""
        version = 3 if self.user_caps else 1 if self.max_outage is None else 2
        everything = asdict(self) | {"user_caps": list(map(asdict, self.user_caps))}
        values = {name: everything[name] for name in _stored_fields(version)}
        return {"format_version": version, **values}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> BudgetController:
        """Resume from `state()`."""
        version = state.get("format_version")
        if version not in (1, 2, 3):
            raise ValueError(
                f"the controller's state has format_version {version!r}, "
                "and this release reads 1 to 3"
            )
        names = _stored_fields(version)
        if missing := [name for name in names if name not in state]:
            raise ValueError(
                f"the controller's state, of format_version {version}, lacks {', '.join(missing)}"
            )
        values = {name: state[name] for name in names}
        values["user_caps"] = [UserCap(**cap) for cap in values.get("user_caps", ())]
        return cls(**values)


def _stored_fields(version: int) -> list[str]:
    names = [field.name for field in fields(BudgetController)]
    return [name for name in names if version >= _ADDED_IN.get(name, 1)]
