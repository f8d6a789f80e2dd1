"""The users of a 5G slot from settings, and the way back."""

import inspect
from collections.abc import Sequence

from ..nr.pusch import PUSCH
from ..nr.slot import Slot, slot_of
from ..support.messages import one_of
from .parse import Given
from .schema import Settings

_FIELDS = tuple(inspect.signature(PUSCH).parameters)


def _user(given: Given, first_port: int) -> PUSCH:
    for name in given:
        one_of("field of pusch", name, _FIELDS)
    for name in ("prbs", "mcs"):
        if name not in given:
            raise ValueError(f"pusch needs `{name}`, as in --pusch prbs=25 mcs=16")
    layers = given.get("layers", 1)
    if first_port and isinstance(layers, int) and "dmrs_ports" not in given:
        given = given | {"dmrs_ports": range(first_port, first_port + min(layers, 4))}
    return PUSCH(**given)


def slot_in(settings: Settings) -> Slot:
    """A user without `dmrs_ports` takes those after the earlier users'."""
    users: list[PUSCH] = []
    for index, own in enumerate(settings.pusch_users or [()] * settings.users):
        first_port = max((port + 1 for user in users for port in user.ports), default=0)
        try:
            users.append(_user(dict(settings.pusch) | dict(own), first_port))
        except ValueError as error:
            place = f"user {index}: " if settings.users > 1 else ""
            raise ValueError(f"{place}{error}") from None
    return slot_of(users)


def settings_of(users: Sequence[PUSCH]) -> Given:
    """What all have in common goes into `pusch`, where a flag can change it."""
    fields = [user.changed() for user in users]
    if len(users) > 1:
        fields = [
            own | {"dmrs_ports": tuple(x.ports)} for own, x in zip(fields, users, strict=True)
        ]
    pairs = [set(own.items()) for own in fields]
    common = set.intersection(*pairs)
    rest = tuple(tuple(sorted(own - common)) for own in pairs)
    return {
        "pusch": tuple(sorted(common)),
        "pusch_users": rest if any(rest) else (),
        "users": len(users),
    }
