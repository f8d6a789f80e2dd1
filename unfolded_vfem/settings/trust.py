"""A data file may name a user's class, but only the user can have it imported."""

from collections.abc import Collection
from pathlib import Path

from .parse import CLASS_KEYS, IMPORTING_KEYS, Given
from .plugins import class_name
from .values import Impairments, is_import_path

_STORED = "__stored"


def _refusal(path: Path, key: str, name: str) -> ValueError:
    return ValueError(
        f"{path.name} was made with the {key} {name}, and loading a file runs no "
        f"code. If you trust that class, name it yourself as `{key}`"
    )


def refuse_code(stored: Given, given: Given, path: Path, handed: Collection[str] = ()) -> None:
    """Raise for a stored class that the user has neither named, nor `handed` over as modules."""
    for key in IMPORTING_KEYS:
        name = stored.get(key) or ""
        if is_import_path(name) and given.get(key) is None and key not in handed:
            raise _refusal(path, key, name)


def as_stored(stages: Impairments) -> Impairments:
    """With a mark on the users' classes, which are refused only if they are built."""
    return tuple(
        (name.removesuffix(_STORED) + _STORED if is_import_path(name) else name, options)
        for name, options in stages
    )


def refuse_stored_stage(key: str, name: str) -> None:
    if name.endswith(_STORED):
        raise ValueError(
            f"the checkpoint was made with the stage {class_name(name.removesuffix(_STORED))}, and "
            f"loading a file runs no code. Name it yourself in `{key}`, or give `none`"
        )


def stacked_classes(settings: Given, key: str) -> set[str]:
    """The users' classes that single layers have for this part."""
    names = {dict(layer).get(key) or "" for layer in settings.get("stack") or ()}
    return set(filter(is_import_path, names))


def with_trusted_classes(
    stored: Given, given: Given, path: Path, handed: Collection[str] = ()
) -> Given:
    """`given`, where a class that it names replaces the stored one in each layer that had it."""
    refuse_code(stored, given, path, handed)
    given = dict(given)
    if "stack" in given or not stored.get("stack"):
        return given
    layers = [dict(layer) for layer in stored["stack"]]
    for key in CLASS_KEYS:
        classes = stacked_classes(stored, key)
        if not classes or key in handed:
            continue
        if given.get(key) is None:
            raise _refusal(path, key, min(classes))
        is_usual = is_import_path(stored.get(key) or "")
        if is_usual:
            classes.add(stored[key])
        if len(classes) > 1:
            raise ValueError(
                f"{path.name} was made with the classes {', '.join(sorted(classes))} as `{key}`. "
                "Hand over a list of modules, or name each layer's class yourself in `stack`"
            )
        trusted = given[key] if is_usual else given.pop(key)
        for layer in layers:
            if layer.get(key) in classes:
                layer[key] = trusted
    return given | {"stack": tuple(tuple(layer.items()) for layer in layers)}
