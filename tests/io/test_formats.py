"""Files of each released format must keep opening. Never regenerate the fixtures; add new ones."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import FIXTURES, close

import unfolded_vfem as vfem
from unfolded_vfem import _api
from unfolded_vfem.plot import read_results


def test_stored_counts_are_found_by_their_experiment(vfem_command):
    shutil.copytree(FIXTURES / "run-1", "results")
    vfem_command(["ber", str(FIXTURES / "experiment-1.yaml")])
    assert (
        Path("results/counts.jsonl").read_bytes()
        == (FIXTURES / "run-1" / "counts.jsonl").read_bytes()
    )
    assert [row[:8] for row in read_results("results")] == [
        row[:8] for row in read_results(FIXTURES / "run-1")
    ]


def test_the_same_settings_still_draw_the_same_frames(vfem_command):
    vfem_command(["ber", str(FIXTURES / "experiment-1.yaml")])
    assert [row[:7] for row in read_results("results")] == [
        row[:7] for row in read_results(FIXTURES / "run-1")
    ]


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_capture_and_weights_give_the_stored_result(vfem_command, suffix):
    weights = str(FIXTURES / "weights-1.safetensors")
    vfem_command(
        ["decode", str(FIXTURES / f"capture-1.{suffix}"), "--checkpoint", weights, "--out", "d.npz"]
    )
    with np.load("d.npz") as new, np.load(FIXTURES / "decoded-1.npz") as old:
        for name in old:
            close(new[name], old[name], 1e-3)


def test_public_names():
    assert set(vfem.__all__) == set(
        "BCJR ConvCode Interleaver LDPC5G Uncoded DecoderOutput Observation modulate DetectorOutput GaussianSISO "
        "DiscreteSISO DDF DDFAided EP ExactAPP MatchedFilter Decorrelator MMSE SIC PIC TanhSIC TurboReceiver "
        "ReceiverOutput preset load_checkpoint ReceiverState ReceiverTraining build_link decode_capture "
        "save_checkpoint simulate_ber simulate_capture train_receiver "
        "LDPCCode BeliefPropagation TurboCode TurboDecoder Codewords from_sionna "
        "OFDMGrid Preamble ChannelPrior ChannelEM PilotLMMSE PilotLS Learnable "
        "TreeSearch OAMPNet GEPNet demap PerUser PUSCH PUSCHReceiver TransportDecoder "
        "Amplifier Antennas Converter Impulses Interferer IQImbalance Neighbour Tone required_snr".split()
    )
    assert all(getattr(vfem, name).__doc__ for name in vfem.__all__)
    assert {name for name in dir(_api) if not name.startswith("_")} == set(vfem.__all__)


def test_weights_with_an_interleaver():
    receiver = vfem.load_checkpoint(FIXTURES / "weights-2.safetensors")
    assert receiver.interleaver.permutation.tolist() == [7 * i % 12 for i in range(12)]
    assert receiver.coded_bits == 12 and receiver.layers[1].raw["temperature"] == 0.25


def test_weights_with_amplifiers():
    learned, known = vfem.load_checkpoint(FIXTURES / "weights-4.safetensors").amplifiers
    tone = torch.zeros(1, 1, 1, 4, dtype=torch.complex64)
    tone[..., 2] = 2  # its samples have the envelope one
    assert learned(tone)[0, 0, 0, 2].item() == pytest.approx(2 * (1 - 0.15 + 0.075j))
    assert known.backoff_db == 4
