"""What several commands need."""

import os
import re
from pathlib import Path

import torch

from ..files import locate


def experiment_path(name: str | None) -> Path | None:
    return None if name is None else locate(name, "experiment", "eval", ".yaml")


def checked_device(name: str) -> str:
    """Under torchrun, plain "cuda" means this process's own GPU."""
    if not re.fullmatch(r"cpu|cuda(:\d+)?", name):
        raise ValueError(f"--device must be cpu, cuda or cuda:N, got {name!r}")
    if name == "cpu":
        return name
    count = torch.cuda.device_count()
    index = int(name[5:] or int(os.environ.get("LOCAL_RANK", "0")) % max(1, count))
    if index >= count:
        raise ValueError(f"--device {name}: this torch ({torch.__version__}) sees {count} GPUs")
    return f"cuda:{index}"
