"""The GPU's code paths with real values, against the CPU's. test_cuda.py runs it in a process."""

import copy

import pytest
import torch
from device_cases import RECEIVERS, simulator
from emulated_device import DEVICE, STAND_INS, Emulation
from reference import close
from uplink import flat_gains, heard, noisy, payloads, ramps

import unfolded_vfem as vfem
from unfolded_vfem.channel.records import map_tensors
from unfolded_vfem.kernels.belief import op as belief
from unfolded_vfem.kernels.elementwise import op as elementwise
from unfolded_vfem.kernels.trellis import op as trellis
from unfolded_vfem.support.registry import DETECTORS, M_STEPS, STAGES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def triton_stand_ins(monkeypatch):
    """The interpreter checks the Triton kernels themselves."""
    for kernels in belief, trellis:
        monkeypatch.setitem(kernels._triton_works, DEVICE, True)
    for op in trellis.trellis_op, trellis.trellis_backward_op:
        monkeypatch.setitem(STAND_INS, op.name()[6:], lambda *x, op=op: op(*x[:-1], "cpu"))
    monkeypatch.setitem(STAND_INS, "belief_propagation_triton", belief.belief_op)
    monkeypatch.setitem(STAND_INS, "belief_propagation_triton_backward", belief.belief_backward_op)


def tensors_in(value):
    found = []
    map_tensors(found.append, value)
    return found


def trained(model, device, run):
    """`run(model, device)` gives LLRs and further results. Adam then takes a step on the LLRs."""
    model = copy.deepcopy(model).to(device)
    llr, results = run(model, device)
    assert all(x.device.type == torch.device(device).type for x in tensors_in((llr, results)))
    weights = [x for x in model.parameters() if x.requires_grad]
    sum(torch.sigmoid(x / 4).square().mean() for x in llr).backward()
    gradients = [torch.zeros_like(x) if x.grad is None else x.grad.clone() for x in weights]
    assert any(x.any() for x in gradients)
    torch.optim.Adam(weights, lr=0.01, eps=1e-4).step()
    with torch.no_grad():
        after = run(model, device)
    return [x.detach().cpu() for x in tensors_in((llr, results, gradients, weights, after))]


def assert_trains_alike(model, run):
    for weights in model.double().parameters():
        weights.data += 0.1 * torch.randn_like(weights)
    expected = trained(model, "cpu", run)
    with Emulation() as emulation:
        found = trained(model, DEVICE, run)
    for ours, theirs in zip(found, expected, strict=True):
        close(ours.cdouble(), theirs.cdouble(), 1e-6 * theirs.cdouble().norm().item() + 1e-12)
    return emulation


def on_a_link(raw):
    built = simulator(raw | {"dtype": "float64", "learn": "all"}, "cpu")

    def run(receiver, device):
        frames = built.link.frames_at(0, 3, device)
        out = receiver(frames.observation, frames.interleaver)
        return [out.info], (frames.observation.received, out.free_energy)

    return assert_trains_alike(built.receiver, run)


@pytest.mark.parametrize("raw", RECEIVERS)
def test_the_receivers_of_every_kind_of_link(raw):
    on_a_link(raw)


@pytest.mark.parametrize("detector", DETECTORS)
def test_every_detector(detector):
    on_a_link({"detector": detector})


@pytest.mark.parametrize("step", M_STEPS)
def test_every_m_step(step):
    slot = {"channel": "tdl", "subcarriers": 4, "modulation": "qpsk", "info_bits": 46}
    errors = {"amplitude_error": 0.1} if "amplitude" in step else {"channel_error": 0.1}
    if step.startswith("gain"):
        errors = {"users": 1}
    on_a_link({"estimate": step} | (slot if M_STEPS[step].uses_pilots else errors))


def test_the_learned_tree_search_trains_in_deterministic_mode():
    """CUDA has no deterministic gradient of these."""
    emulation = on_a_link({"detector": "tree", "detector_options": {"paths": 2}, "users": 4})
    assert not [name for name in emulation.names if "upsample" in name or "cumsum" in name]


STAGE_OPTIONS = {
    "polynomial": ":coefficients=[1,0.1]",
    "gain-table": ":gains=[1,0.9,0.7]",
    "amplifier": ":backoff_db=4",
    "antennas": ":noises_db=3",
    "converter": ":bits=4",
}


@pytest.mark.parametrize("stage", STAGES)
def test_every_stage_before_a_5g_receiver(stage):
    receiver = vfem.PUSCHReceiver(vfem.PUSCH(2, 9), iterations=2, learn="all")
    impairments = stage + STAGE_OPTIONS.get(stage, "")
    link = vfem.build_link(receiver, antennas=3, snr_db=3, impairments=impairments, dtype="float64")

    def run(receiver, device):
        seen = link.frames_at(0, 3, device).observation
        out = receiver.receive(seen)
        return out.llr, (seen.received, out.crc_ok, out.noise_var, out.disturbances)

    assert_trains_alike(receiver, run)


def slots_of(users, noise_var, *, rv=0, bits=None, **offsets):
    bits = bits or payloads(users)
    signals = (
        heard(user, own, flat_gains(user, 3, 3) * ramps(user, **offsets), rv)
        for user, own in zip(users, bits)
    )
    return noisy(sum(signals), noise_var).cdouble()


WIDE = {"carrier_prbs": 6}
USERS = {
    "joint": [vfem.PUSCH(2, 4), vfem.PUSCH(2, 16, dmrs_ports=[1])],
    "a batch": [vfem.PUSCH(2, 9, first_prb=first, rnti=first, **WIDE) for first in (0, 3)],
    "overlapping": [
        vfem.PUSCH(3, 2, **WIDE),
        vfem.PUSCH(4, 9, first_prb=2, dmrs_ports=[2], **WIDE),
    ],
    "precoded": [vfem.PUSCH(2, 12, transform_precoding=True)],
    "one": [vfem.PUSCH(2, 16)],
}


@pytest.mark.parametrize(
    ("name", "options", "slots"),
    [
        ("joint", {}, {"delay": 1.5e-6, "carrier_offset": 600}),
        ("joint", {"detector": vfem.TreeSearch("16qam", paths=64), "estimate": "pilot-ls"}, {}),
        ("a batch", {}, {}),
        ("overlapping", {}, {}),
        ("precoded", {}, {}),
        ("one", {"amplifiers": [vfem.Amplifier.learnable()]}, {}),
        ("one", {}, {"noise_var": 1e-7}),
    ],
)
def test_5g_slots_with_a_retransmission(name, options, slots):
    users = USERS[name]
    bits = payloads(users)
    slots = {"noise_var": 0.7} | slots
    first, second = (slots_of(users, rv=rv, bits=bits, **slots) for rv in (0, 2))

    def run(receiver, device):
        before = receiver(first.to(device), details=True)
        out = receiver(second.to(device), rv=2, harq=before.harq)
        equalised = before.details[0].symbols.real  # they have a gradient where LLRs saturate
        return [*out.llr, equalised], (before.details, out.crc_ok, out.offsets, out.report)

    assert_trains_alike(vfem.PUSCHReceiver(users, iterations=2, learn="all", **options), run)


def counted(work):
    """Its second run, when the tables are on the device."""
    for _ in range(2):
        with Emulation() as emulation:
            work()
    return emulation


def test_six_passes_on_4_prbs_are_few_operations_and_waits():
    """docs/reference/architecture.md quotes them."""
    user = vfem.PUSCH(4, 16)
    receiver = vfem.PUSCHReceiver(user)
    seen = vfem.build_link(receiver, antennas=4, snr_db=-6).frames_at(0, 1).observation
    with Emulation():
        received = seen.layout.samples_of(seen).to(DEVICE)
    passes = []
    emulation = counted(lambda: passes.append(receiver(received, seen.noise_var.item()).passes))
    assert passes[-1].tolist() == [6]
    assert emulation.operations.total() <= 2500 and emulation.waits.total() <= 20
    assert not emulation.uploads


def test_a_clean_pass_with_gradients_is_few_operations():
    receiver = vfem.PUSCHReceiver(vfem.PUSCH(4, 16), learn="all")
    seen = vfem.build_link(receiver, antennas=4, snr_db=25).frames_at(0, 1).observation
    with Emulation():
        receiver.to(DEVICE)
        seen = seen.to(DEVICE)
    emulation = counted(lambda: receiver.receive(seen).llr[0].sum().backward())
    assert emulation.operations.total() <= 6000


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(2),
        lambda x: x.long()[None] @ x.long()[:, None],
        lambda x: elementwise.permute_op(x, x.int(), False),
        lambda x: x.numpy(),
    ],
)
def test_the_device_refuses_what_a_gpu_would(mistake):
    with Emulation(), pytest.raises((RuntimeError, TypeError)):
        mistake(torch.ones(2, device=DEVICE))
