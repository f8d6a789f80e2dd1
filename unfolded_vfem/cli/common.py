"""What several commands need."""

import ctypes
import gc
import os
import platform
import re
from pathlib import Path

import torch

from ..files import locate


def experiment_path(name: str | None) -> Path | None:
    return None if name is None else locate(name, "experiment", "eval", ".yaml")


def tune_memory() -> None:
    """For a process that is ours, once its imports are done."""
    gc.freeze()  # or compiling and plotting keep walking torch's million objects
    # glibc returns each large temporary to the system, and faulting it in again costs a fifth.
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, size in (
            (trim_threshold, 1 << 27),
            (top_pad, 1 << 26),
            (mmap_threshold, 1 << 25),
        ):
            ctypes.CDLL(None).mallopt(option, size)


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
