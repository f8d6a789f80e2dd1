"""The back end "cpu" and the VFEM_ variables, and their older spellings."""

import pytest
import torch
from reference import close, random_problem

import unfolded_vfem as vfem
from unfolded_vfem.kernels.simd import compiler, processor


def test_numba_is_the_cpu_back_end():
    seen = random_problem(times=12)[0]
    llr = torch.randn(2, 12, dtype=torch.float64)
    code, ldpc = vfem.ConvCode(["111", "101"]), vfem.LDPCCode([[1] * 12])

    def outputs(backend):
        return [
            vfem.GaussianSISO(backend=backend)(seen).extrinsic,
            vfem.BCJR(code, backend=backend)(llr).extrinsic,
            vfem.BeliefPropagation(ldpc, backend=backend)(llr).extrinsic,
        ]

    for old, new in zip(outputs("numba"), outputs("cpu")):
        close(old, new, 0)
    with pytest.raises(ValueError, match="needs CPU tensors"):
        vfem.BCJR(code, backend="numba")(llr.to("meta"))
    with pytest.raises(ValueError, match=r"choose from auto, tensor, cpu\)"):
        vfem.EP(backend="gpu")


@pytest.mark.parametrize("prefixes", [["VFEM"], ["NUMBA"], ["VFEM", "NUMBA"]])
def test_variables_choose_the_processor_and_the_cache(prefixes, monkeypatch, tmp_path):
    host = processor.chosen_processor()  # so that later tests keep it
    monkeypatch.setattr(processor, "_runs_here", lambda _: True)
    for name in "CPU_NAME", "CPU_FEATURES", "CACHE_DIR":
        monkeypatch.delenv(f"VFEM_{name}", raising=False)
        for prefix in prefixes:
            monkeypatch.setenv(f"{prefix}_{name}", str(tmp_path / prefix))
    winner = tmp_path / prefixes[0]
    assert processor.chosen_processor.__wrapped__() == (host.triple, str(winner), str(winner))
    assert compiler._cache_folder.__wrapped__().is_relative_to(winner)
