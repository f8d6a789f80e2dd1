"""A damaged file is read or refused with a message; nothing else may happen.

VFEM_FUZZ sets the number of mutants of each sample.
"""

import os
import random
import warnings
from contextlib import suppress

import numpy as np
import pytest
import sigmf
from reference import FIXTURES
from scipy.io import savemat

import unfolded_vfem as vfem
from unfolded_vfem.formats.tables import read_table
from unfolded_vfem.io.capture import Source, read_capture
from unfolded_vfem.io.results_file import read_results
from unfolded_vfem.settings.experiment_file import read_experiment
from unfolded_vfem.simulation.store import Store

TOKENS = [
    *(bytes([b]) for b in b"\0\xff\n,;:[]{}\"'-*&!# 0."),
    b"nan",
    b"1e999",
    b"[]",
    b"{}",
    b"<<",
    b"\xff\xff\xff\x7f",
    b"9" * 30,
]


def mutants(sample):
    draw = random.Random(0)
    for _ in range(int(os.environ.get("VFEM_FUZZ", "300"))):
        data = bytearray(sample)
        for _ in range(draw.choice([1, 1, 2, 5])):
            at, token, other = (
                draw.randrange(len(data) + 1),
                draw.choice(TOKENS),
                draw.randrange(len(sample)),
            )
            removed, added = draw.choice(
                [
                    (len(token), token),
                    (0, token),
                    (1, draw.randbytes(1)),
                    (1, draw.randbytes(1)),
                    (draw.randrange(9), b""),
                    (0, sample[other : other + 20]),
                ]
            )
            data[at : at + removed] = added
        yield bytes(data[: draw.randrange(len(data) + 1)] if draw.random() < 0.1 else data)


def read_store(path):
    with Store(path.parent):
        pass


def compressed_mat(folder):
    savemat(
        folder / "z.mat",
        {"received": np.ones((2, 12)) * 1j, "signatures": np.eye(2), "settings": "{}"},
        do_compression=True,
    )
    return (folder / "z.mat").read_bytes()


def made_samples(folder):
    np.save(folder / "a.npy", np.ones((12, 2), "i2"))
    savemat(folder / "s.mat", {"s": {"note": np.array(["a", 1], object), "received": np.ones(12)}})
    np.ones(24, "i2").tofile(folder / "x.sigmf-data")
    recording = sigmf.SigMFFile(
        data_file=folder / "x.sigmf-data", global_info={"core:datatype": "ci16_le"}
    )
    recording.add_capture(0)
    recording.archive(folder / "a.sigmf")
    return {
        "table": b"title\na;b\n0,5;-1e-3\n1+2i;2\n",
        "compressed": compressed_mat(folder),
        "x.sigmf-meta": recording.dumps().encode(),
        "h.alist": b"3 1\n1 3\n1 1 1\n3\n1\n1\n1\n1 2 3\n",
        "h.qc": b"3 2 4\n1 0 -1\n3 2 0\n0 1 1\n",
        "x.ci16": bytes(range(48)),
        "x.csv": b"I,Q\n" + b"0.5,-1.5\n" * 6,
    } | {name: (folder / name).read_bytes() for name in ("a.npy", "s.mat", "a.sigmf")}


def read_samples(path):
    read_capture(Source(path, {}, {})).samples.read(slice(None), slice(None), "float32")


READERS = {
    **dict.fromkeys(("a.npy", "s.mat", "a.sigmf", "x.sigmf-meta", "x.ci16", "x.csv"), read_samples),
    **dict.fromkeys(("h.alist", "h.qc"), vfem.LDPCCode.from_file),
    "experiment-1.yaml": lambda path: read_experiment(path, {}, "quick"),
    "run-1/results.csv": read_results,
    "run-1/counts.jsonl": read_store,
    "weights-1.safetensors": vfem.load_checkpoint,
    "capture-1.npz": lambda path: read_capture(Source(path, {}, {})).chunk(
        slice(2), "float32", "cpu"
    ),
    "capture-1.mat": lambda path: read_capture(Source(path, {}, {})).chunk(
        slice(2), "float32", "cpu"
    ),
    "compressed": lambda path: read_capture(Source(path, {}, {})),
    "table": read_table,
}


@pytest.mark.parametrize("name", READERS)
def test_mutants(name, tmp_path):
    made = made_samples(tmp_path)
    sample, path = made.get(name) or (FIXTURES / name).read_bytes(), tmp_path / name.split("/")[-1]
    path.write_bytes(sample)
    READERS[name](path)
    for mutant in mutants(sample):
        path.write_bytes(mutant)
        with suppress(ValueError, FileNotFoundError), warnings.catch_warnings(action="ignore"):
            READERS[name](path)
