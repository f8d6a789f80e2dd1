"""The device and the threads that a task runs on."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ..support.messages import count_within


def checked_device(device: str | torch.device) -> str:
    """Under torchrun, plain "cuda" means this process's own GPU."""
    name = str(device)
    if not re.fullmatch(r"cpu|cuda(:\d+)?", name):
        raise ValueError(f"--device must be cpu, cuda or cuda:N, got {name!r}")
    if name == "cpu":
        return name
    count = torch.cuda.device_count()
    index = int(name[5:] or int(os.environ.get("LOCAL_RANK", "0")) % max(1, count))
    if index >= count:
        raise ValueError(f"--device {name}: this torch ({torch.__version__}) sees {count} GPUs")
    return f"cuda:{index}"


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """None leaves torch's number as it is."""
    previous = torch.get_num_threads()
    torch.set_num_threads(previous if count is None else count_within("threads", count, 1, 1024))
    try:
        yield
    finally:
        torch.set_num_threads(previous)
