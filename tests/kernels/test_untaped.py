"""The kernels without a gradient, against their twins."""

import pytest
import torch
from kernel_inputs import randn
from reference import close

import unfolded_vfem as vfem
from unfolded_vfem.kernels.cholesky import op as cholesky
from unfolded_vfem.kernels.columns import op as columns
from unfolded_vfem.kernels.gaussian import op as gaussian
from unfolded_vfem.kernels.products import op as products


@pytest.mark.parametrize("shape", [(1, 1, 1, 16), (3, 13, 5, 70), (2, 32, 32, 33)])
def test_product_kernels_equal_their_twins(shape, monkeypatch):
    frames, height, width, times = shape
    matrix, rows = randn(frames, width, height, 1).transpose(1, 2), randn(frames, width, times)
    target = randn(frames, height, times)
    cases = [
        ("multiply", (matrix, rows.float())),
        ("multiply", (matrix[:1], rows)),
        ("residual_energy", (matrix, rows, target)),
        ("correlate", (target, rows)),
        ("correlate", (target, target)),
        (
            "correlate_each",
            tuple(
                randn(frames, n, 3, times - 9, 2).view(torch.cdouble)[..., 0]
                for n in (height, width)
            ),
        ),
    ]
    expected = [getattr(products.tensor, name)(*inputs) for name, inputs in cases]
    monkeypatch.setattr(products, "tensor", None)  # so that only a kernel can answer
    for (name, inputs), want in zip(cases, expected):
        close(getattr(products, name)(*inputs), want, 1e-11, 1e-12)


@pytest.mark.parametrize(("leading", "size"), [((), 1), ((3,), 7), ((2, 19), 8), ((1,), 41)])
def test_cholesky_kernel_equals_its_twin(leading, size):
    factor = torch.randn(*leading, size, size + 3, dtype=torch.complex128)
    matrix = factor @ factor.mH
    for got, want in zip(cholesky._kernel(matrix), cholesky.tensor.inverse_root(matrix.clone())):
        close(got, want, 1e-10)
    singular = (factor[..., :1] @ factor[..., :1].mH).cfloat()
    assert all(x.isfinite().all() for x in cholesky._kernel(singular))


@pytest.mark.parametrize(("nodes", "sent"), [(5, 9), (70, 37)])
def test_column_kernels_equal_their_twins(nodes, sent):
    llr, places = randn(3, 2 * sent)[:, :sent] / randn(3, sent).relu(), torch.randint(nodes, [sent])
    places[sent // 3 :] = (places[0] + torch.arange(sent - sent // 3)) % nodes  # moved as vectors
    for start in randn(nodes), randn(3, nodes):
        total = columns.spread(llr, places, start, certain=4.0, backend="cpu")
        close(total, columns.tensor.spread(llr, places, start, 4.0), 1e-14)
    for own in llr, None:
        got = columns.collect(total, places, own, certain=4.0, limit=2.0, backend="cpu")
        close(got, columns.tensor.collect(total, places, own, 4.0, 2.0), 0)


@pytest.mark.parametrize("modulation", ["bpsk", "16qam-802.11"])
@pytest.mark.parametrize("shape", [(3, 5, 10, 70), (5, 4, 2, 7), (20, 3, 4, 100)])
@pytest.mark.slow
def test_fused_detection_equals_its_steps(modulation, shape):
    frames, chips, users, times = shape
    channel = torch.randn(frames, chips, users, times, dtype=torch.complex128)
    seen = vfem.Observation(channel.sum(2), channel, noise_var=0.5)
    for kind in vfem.GaussianSISO, vfem.EP:
        fused, plain = kind(modulation), kind(modulation, "tensor")
        prior = 3 * torch.randn(frames, users, times * fused.scheme.bits).double()
        with torch.profiler.profile() as profile:
            got = fused(seen, prior, free_energy=False).extrinsic
        assert "vfem::gaussian_detect" in {event.name for event in profile.events()}
        close(got, plain(seen, prior).extrinsic, 1e-8, 1e-8)
    inputs = *fused.model_of(seen).equations(), prior, torch.full((1, 2), 0.5).double(), modulation
    torch.library.opcheck(gaussian.detect_op, (*inputs, "sites"))


@pytest.mark.parametrize(
    ("detector", "times", "channel_times", "dtype"),
    [
        (vfem.EP("16qam"), 37, 37, torch.complex128),
        pytest.param(vfem.GaussianSISO(), 3, 3, torch.float64, marks=pytest.mark.slow),
        pytest.param(vfem.GaussianSISO(), 20, 1, torch.complex128, marks=pytest.mark.slow),
    ],
)
def test_detection_from_the_channel(detector, times, channel_times, dtype, monkeypatch):
    channel = torch.randn(1, 3, 2, channel_times, dtype=dtype)
    received = torch.randn(5, 3, times, dtype=dtype)
    noise_var = torch.rand_like(received.real) + 0.1
    seen = vfem.Observation(received, channel, torch.rand(5, 2).double() + 0.5, noise_var=noise_var)
    prior = 3 * randn(5, 2, seen.times * detector.scheme.bits)
    expected = type(detector)(detector.modulation, "tensor")(seen, prior).extrinsic
    monkeypatch.setattr(gaussian, "_MANY_SYMBOLS", 0)
    monkeypatch.setattr(gaussian, "detect_fused", None)  # so that only that kernel can answer
    close(detector(seen, prior, free_energy=False).extrinsic, expected, 1e-8, 1e-8)


@pytest.mark.parametrize(("times", "noise_rows"), [(3, 1), (21, 15)])
def test_large_normal_equations_equal_their_twin(times, noise_rows):
    channel = torch.randn(2, 15, 6, times, dtype=torch.complex128)
    noise_var = 1 + torch.rand(2, noise_rows, times)
    seen = vfem.Observation(channel.sum(2), channel, torch.rand(2, 6), noise_var)
    fast, plain = (vfem.GaussianSISO("qpsk", backend) for backend in ("auto", "tensor"))
    for got, want in zip(fast(seen)[:2], plain(seen)[:2]):
        close(got, want, 1e-9, 1e-9)


@pytest.mark.parametrize(("frames", "users"), [(512, 2), (519, 2), (528, 9)])
@pytest.mark.parametrize(
    "kind",
    [
        vfem.EP,
        pytest.param(vfem.DDFAided, marks=pytest.mark.slow),
        pytest.param(vfem.TreeSearch, marks=pytest.mark.slow),
    ],
)
def test_many_frames_of_one_symbol_equal_the_twin(kind, frames, users):
    channel = torch.randn(frames, 7, users, dtype=torch.complex128)
    known = {"amplitudes": 1 + torch.rand(frames, users), "noise_var": 1 + torch.rand(frames, 7, 1)}
    seen = vfem.Observation(channel.sum(2, keepdim=True), channel, **known)
    prior = torch.randn(frames, users, 2).double()
    assert kind("qpsk").model_of(seen).equations()[0].stride(0) == 1
    for ours, twins in zip(kind("qpsk")(seen, prior)[:2], kind("qpsk", "tensor")(seen, prior)[:2]):
        close(ours, twins, 1e-8, 1e-8)


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
@pytest.mark.parametrize(
    ("modulation", "noise_shape"),
    [("256qam", (2, 3, 21)), ("qpsk", (2, 1, 21)), ("bpsk", (2,)), ("8psk", (2, 3, 1))],
)
def test_a_lone_user_is_detected_as_by_enumeration(backend, modulation, noise_shape):
    channel = torch.randn(2, 3, 1, 21, dtype=torch.complex128)
    known = {"amplitudes": 1 + torch.rand(2, 1), "noise_var": 0.01 + torch.rand(noise_shape)}
    seen = vfem.Observation(
        channel[:, :, 0] * torch.randn_like(channel[:, :1, 0]), channel, **known
    )
    detector = vfem.EP(modulation, backend)
    prior = 3 * torch.randn(2, 1, 21 * detector.scheme.bits, dtype=torch.float64)
    exact = vfem.ExactAPP(modulation)(seen, prior).extrinsic
    close(detector(seen, prior, free_energy=False).extrinsic, exact, 1e-8)
