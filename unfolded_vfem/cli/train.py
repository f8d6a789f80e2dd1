"""`vfem train`."""

import argparse
import re
import secrets
from itertools import takewhile
from pathlib import Path

from ..simulation.devices import using_threads
from ..support.memory import tune_memory
from ..tasks.train import recipe_paths, train_receiver
from ..training.recipe import read_recipes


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


def run(options: argparse.Namespace) -> None:
    own = argparse.ArgumentParser("vfem train", add_help=False, allow_abbrev=False)
    own.add_argument("--config", "-c", action="append", default=[])
    own.add_argument("--impairments", nargs="+")
    known, flags = own.parse_known_args(_usual_spellings(options.rest))
    paths, name = recipe_paths(known.config)
    config = read_recipes(paths, flags, name)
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
            **config["model"],
        )
    if trained.weights is not None:
        for key, value in trained.metrics.items():
            print(f"{key}: {value:.4g}")
        logs = Path(config["out"], "tensorboard")
        print(f"The weights are in {trained.weights}. Watch with: tensorboard --logdir {logs}")
