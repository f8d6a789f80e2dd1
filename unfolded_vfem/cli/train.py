"""`vfem train`."""

import argparse
import secrets
from pathlib import Path

from ..tasks.train import recipe_paths, train_receiver
from ..training.recipe import read_recipes
from .memory import tune_memory


def run(options: argparse.Namespace) -> None:
    own = argparse.ArgumentParser("vfem train", add_help=False, allow_abbrev=False)
    own.add_argument("--config", "-c", action="append", default=[])
    known, flags = own.parse_known_args(options.rest)
    paths, name = recipe_paths(known.config)
    config = read_recipes(paths, flags, name)
    seed = config["seed_everything"]
    tune_memory()
    trained = train_receiver(
        out=config["out"],
        name=name,
        resume=config["ckpt_path"] or config["resume"],
        overwrite=config["overwrite"],
        device=config["device"],
        seed=secrets.randbits(32) if seed is False else int(seed is not True and seed),
        trainer=config["trainer"],
        **config["model"],
    )
    if trained.weights is not None:
        for key, value in trained.metrics.items():
            print(f"{key}: {value:.4g}")
        logs = Path(config["out"], "tensorboard")
        print(f"The weights are in {trained.weights}. Watch with: tensorboard --logdir {logs}")
