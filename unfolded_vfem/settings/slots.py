"""The users of a 5G slot from settings, and the way back."""

import inspect
from collections.abc import Sequence
from dataclasses import replace

from ..nr.allocations import overlap
from ..nr.pusch import PUSCH
from ..nr.slot import Slot, slot_of
from ..nr.spellings import usual_value
from ..support.messages import one_of
from .parse import Given
from .schema import Settings

_FIELDS = tuple(inspect.signature(PUSCH).parameters)


def checked_names(fields: Given) -> Given:
    """Of `PUSCH`, each with its value's usual spelling."""
    return {one_of("field of pusch", x, _FIELDS): usual_value(x, fields[x]) for x in fields}


def _user(given: Given, earlier: Sequence[PUSCH]) -> PUSCH:
    given = checked_names(given)
    for name in ("prbs", "mcs"):
        if name not in given:
            raise ValueError(f"pusch needs `{name}`, as in --pusch prbs=25 mcs=16")
    user = PUSCH(**given)
    taken = [port for other in earlier if overlap(user, other) for port in other.ports]
    if not taken or "dmrs_ports" in given:
        return user
    return replace(user, dmrs_ports=range(max(taken) + 1, max(taken) + 1 + user.layers))


def users_in(settings: Settings) -> tuple[PUSCH, ...]:
    """A user without `dmrs_ports` takes those after the earlier users' that it overlaps."""
    users: list[PUSCH] = []
    for index, own in enumerate(settings.pusch_users or [()] * settings.users):
        try:
            users.append(_user(dict(settings.pusch) | dict(own), users))
        except ValueError as error:
            place = f"user {index}: " if settings.users > 1 else ""
            raise ValueError(f"{place}{error}") from None
    return tuple(users)


def slot_in(settings: Settings) -> Slot:
    return slot_of(users_in(settings))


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
