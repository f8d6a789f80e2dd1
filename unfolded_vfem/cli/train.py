"""`vfem train`."""

import argparse
import re
import secrets
from itertools import takewhile
from pathlib import Path

from ..settings.parse import parse
from ..settings.resolve import merged
from ..settings.schema import FIELDS, PUSCH_SETTINGS
from ..simulation.devices import using_threads
from ..support.memory import tune_memory
from ..tasks.train import recipe_paths, train_receiver
from ..training.recipe import read_recipes
from .flags import add_reading, given_reading

_SETTINGS = (*PUSCH_SETTINGS, "amplifiers")


def _usual_spellings(words: list[str]) -> list[str]:
    """A recipe without --config, and a range of Eb/N0 or SNR without brackets."""
    words = [word.strip() for word in words]
    if words and not words[0].startswith("-"):
        words.insert(0, "--config")
    for flag in {"--model.ebn0_db", "--model.snr_db"} & set(words):
        at = words.index(flag)
        numbers = list(takewhile(re.compile(r"[-+]?[0-9.]+").fullmatch, words[at + 1 :]))
        if numbers:
            ends = numbers * 2 if len(numbers) == 1 else numbers
            words[at : at + 1 + len(numbers)] = [f"{flag}=[{', '.join(ends)}]"]
    return words


def _seed(flag: bool | int) -> int:
    """As in Lightning, false asks for a random seed, and true for the default."""
    if isinstance(flag, bool):
        return 0 if flag else secrets.randbits(32)
    return flag


def _own_flags() -> argparse.ArgumentParser:
    """Lightning's parser reads all others."""
    own = argparse.ArgumentParser(
        "vfem train", argparse.SUPPRESS, add_help=False, allow_abbrev=False
    )
    own.add_argument("--config", "-c", action="append", default=[], help=argparse.SUPPRESS)
    own.add_argument(
        "--data", type=Path, nargs="+", metavar="FILE", help="5G slots, as for `vfem decode`"
    )
    for name in "impairments", *_SETTINGS:
        flag = "--" + name.replace("_", "-")
        own.add_argument(flag, nargs="+", metavar="X", help=FIELDS[name].metadata["help"])
    add_reading(own)
    return own


def run(options: argparse.Namespace) -> None:
    own = _own_flags()
    words = _usual_spellings(options.rest)
    if {"-h", "--help"} & set(words):
        print(own.format_help())
    known, flags = own.parse_known_args(words)
    paths, name = recipe_paths(known.config)
    told = {name: getattr(known, name) for name in _SETTINGS if getattr(known, name)}
    if not paths and (told or known.data):
        flags.insert(0, "--model.settings={}")
    config = read_recipes(paths, flags, name)
    if told:
        config["model"]["settings"] = merged(parse(config["model"]["settings"]), parse(told))
    tune_memory()
    with using_threads(config["threads"]):
        trained = train_receiver(
            out=config["out"],
            name=name,
            resume=config["ckpt_path"] or config["resume"],
            overwrite=config["overwrite"],
            device=config["device"],
            seed=_seed(config["seed_everything"]),
            trainer=config["trainer"],
            impairments=known.impairments,
            data=known.data,
            grants=known.grants,
            reading=given_reading(known),
            **config["model"],
        )
    if trained.weights is not None:
        for key, value in trained.metrics.items():
            print(f"{key}: {value:.4g}")
        logs = Path(config["out"], "tensorboard")
        print(f"The weights are in {trained.weights}. Watch with: tensorboard --logdir {logs}")
