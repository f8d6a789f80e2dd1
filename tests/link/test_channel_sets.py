"""Channel sets as Sionna, MATLAB and ray tracers save them."""

import numpy as np
import pytest
import torch
from reference import close
from scipy.io import savemat

import unfolded_vfem as vfem
from unfolded_vfem.kernels.random.op import FrameRandom
from unfolded_vfem.link.tdl import TDL

pytestmark = pytest.mark.filterwarnings("error")
MODEL = TDL(vfem.OFDMGrid.comb(2, 24), 3, ["C300"], [0.0], [100.0], 0.0)
H = MODEL.draw(FrameRandom(0, 0, 20, torch.device("cpu")), torch.complex64, 0).numpy()
STATIC = H[:, :, :, :1].repeat(14, 3)


def drawn(path, **settings):
    """The channels of the first two slots, on their first twelve symbols of data."""
    link = vfem.build_link(channel_set=path, code="ldpc-nr", modulation="qpsk", **settings)
    return link.frames_at(0, 2).truth.response.unflatten(-1, (12, 24))


def of_data(channels):
    return np.delete(channels[:2], [2, 11], 3)


@pytest.mark.parametrize(
    ("stored", "meant", "axes"),
    [
        (H, H, None),
        (H[:, None, :, :, None], H, None),
        (H[:, None, :, None], H, None),
        (H.transpose(4, 3, 1, 2, 0), H, None),
        (H[0].transpose(3, 2, 0, 1), H[[0, 0]], None),
        (H[:, :, :, :1], STATIC, None),
        (H[:, :, :, 0], STATIC, None),
        (H[:, :, :, 0].transpose(3, 1, 2, 0), STATIC, None),
        (H.T, H, "FSKNB"),
    ],
    ids=lambda value: str(getattr(value, "shape", value)),
)
def test_axes_and_sizes_come_from_the_file(tmp_path, stored, meant, axes):
    np.save(tmp_path / "h.npy", stored)
    savemat(tmp_path / "h.mat", {"fc": 3.5e9, "gains": stored, "note": "from the ray tracer"})
    for name in "h.npy", "h.mat":
        close(drawn(tmp_path / name, channel_axes=axes), of_data(meant), 0)


def test_path_loss_is_warned_of_and_can_be_taken_out(tmp_path):
    losses = 10 ** np.random.default_rng(0).uniform(-6, -4, (20, 1, 2, 1, 1))
    np.save(tmp_path / "h.npy", H * losses)
    with pytest.warns(UserWarning, match=r"mean power of -\d\d.\d dB.*normalise"):
        drawn(tmp_path / "h.npy")
    drawn(tmp_path / "h.npy", snr_db=10)
    for normalise, axes in ("set", None), ("slots", (1, 3, 4)):
        unit = H * losses / np.mean(np.abs(H * losses) ** 2, axes, keepdims=True) ** 0.5
        close(drawn(tmp_path / "h.npy", normalise=normalise), of_data(unit), 1e-5)


@pytest.mark.parametrize("dtype", [float, complex])
def test_real_channels_are_warned_of(tmp_path, dtype):
    np.save(tmp_path / "h.npy", np.abs(H).astype(dtype))
    with pytest.warns(UserWarning, match="only real numbers"):
        drawn(tmp_path / "h.npy")
