"""What docs/how-to/pytorch.md says of torch.export, torch.compile and ONNX."""

import gc
import subprocess
import sys
from types import FunctionType, ModuleType

import pytest
import torch
from reference import close
from torch._subclasses.fake_tensor import FakeTensor

import unfolded_vfem as vfem
from unfolded_vfem.support.registry import DETECTORS, load

CODE = vfem.ConvCode(["111", "101"])


class Model(torch.nn.Module):
    """Tensors in and out, around one of our modules."""

    def __init__(self, part, call, draw):
        super().__init__()
        self.part = part
        self.call = call
        self.draw = draw

    def forward(self, *tensors):
        return self.call(self.part, *tensors)


def normal(*shape):
    return torch.randn(shape, dtype=torch.complex64)


def decoding(decoder, *shape):
    return Model(decoder, lambda part, llr: part(llr).info, lambda: (torch.randn(2, *shape),))


def detecting(part):
    def call(part, received, channel):
        return part(vfem.Observation(received, channel, noise_var=2.0))[0]

    return Model(part, call, lambda: (normal(2, 3, 10), normal(2, 3, 2)))


def on_a_grid(step):
    grid = vfem.OFDMGrid.comb(2, 12)
    decoder = vfem.BeliefPropagation(vfem.LDPCCode.nr(100, 288, 2), 2)

    def draw():
        coded = decoder.code.encode(torch.randint(2, (2, 2, 100)))
        sent = grid.place(vfem.modulate(coded, "qpsk"))
        return ((normal(2, 3, 2, 1, 1) * sent[:, None]).sum(2) + 1.5 * normal(2, 3, 14, 12),)

    receiver = vfem.TurboReceiver(vfem.EP("qpsk"), decoder, 2, estimate=step)
    return Model(receiver, lambda part, slots: part(grid.observe(slots, 2.25)).info, draw)


def on_slots(*users, noise_var=None, **options):
    def draw():
        sent = sum(user.transmit(torch.randint(2, (2, user.payload_bits))) for user in users)
        return (sent + 0.3 * torch.randn_like(sent),)

    receiver = vfem.PUSCHReceiver(users, **options)
    return Model(receiver, lambda part, slots: part(slots, noise_var).llr[0], draw)


WHOLE = {
    "bcjr": lambda: decoding(vfem.BCJR(CODE), 20),
    "ldpc": lambda: decoding(vfem.BeliefPropagation(vfem.LDPCCode.nr(100, 200), 3), 200),
    "turbo": lambda: decoding(vfem.TurboDecoder(vfem.TurboCode.lte(40), 2), 132),
    "receiver": lambda: detecting(
        vfem.TurboReceiver(vfem.EP("qpsk"), vfem.BCJR(CODE), 2, estimate="noise", learn="all")
    ),
    **{name: lambda path=path: detecting(load(path)("qpsk")) for name, path in DETECTORS.items()},
}
WITH_TABLES = {
    "transport": lambda: decoding(vfem.TransportDecoder(vfem.PUSCH(1, 4)), 1, 288),
    "pilot-ls": lambda: on_a_grid(vfem.PilotLS()),
    "pilot-lmmse": lambda: on_a_grid(vfem.PilotLMMSE()),
    "channel-em": lambda: on_a_grid(vfem.ChannelEM(interferers=0, spoiled=False, narrow=False)),
    "pusch": lambda: on_slots(vfem.PUSCH(3, 14), iterations=1, estimate="pilot-ls"),
    "pusch-em": lambda: on_slots(
        vfem.PUSCH(2, 9), iterations=2, estimate=vfem.ChannelEM(noise="white")
    ),
    "precoded": lambda: on_slots(
        vfem.PUSCH(5, 3, first_prb=2, rnti=77, transform_precoding=True),
        noise_var=0.09,
        iterations=2,
        estimate="pilot-ls",
    ),
}


def kept_fakes(*roots):
    """Those that the package's caches or the roots hold."""
    modules = [each for name, each in sys.modules.items() if name.startswith("unfolded_vfem.")]
    waiting = [*roots, *(value for each in modules for value in vars(each).values())]
    seen, fakes = set(), []
    while waiting:
        value = waiting.pop()
        if isinstance(value, FakeTensor):
            fakes.append(value)
        elif id(value) not in seen and not isinstance(value, ModuleType | FunctionType | type):
            seen.add(id(value))
            waiting += gc.get_referents(value) if not isinstance(value, torch.Tensor) else []
    return fakes


@pytest.mark.slow
@pytest.mark.parametrize("name", WHOLE | WITH_TABLES)
def test_an_exported_program_gives_the_same_on_other_input(name):
    model = (WHOLE | WITH_TABLES)[name]()
    program = torch.export.export(model, model.draw())
    assert not kept_fakes(model)
    other = model.draw()
    close(program.module()(*other), model(*other), 1e-2, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("users", "reason"),
    [
        ([vfem.PUSCH(6, 11, cell_id=5)], "hides the numbers of a ChannelPrior"),
        ([vfem.PUSCH(2, 5, carrier_prbs=7), vfem.PUSCH(5, 3, first_prb=2)], "one allocation"),
    ],
)
def test_what_export_refuses_leaves_nothing_behind(users, reason):
    model = on_slots(*users)
    with pytest.raises(ValueError, match=reason):
        torch.export.export(model, model.draw())
    assert not kept_fakes(model) and model(*model.draw()).isfinite().all()


@pytest.mark.slow
def test_a_saved_program_runs_in_another_process(tmp_path):
    model = WHOLE["receiver"]()
    inputs = model.draw()
    torch.export.save(torch.export.export(model, inputs), tmp_path / "receiver.pt2")
    torch.save((inputs, model(*inputs)), tmp_path / "example.pt")
    program = (
        "import torch; from unfolded_vfem import BCJR, EP, TurboReceiver\n"
        "inputs, wanted = torch.load('example.pt')\n"
        "torch.testing.assert_close(torch.export.load('receiver.pt2').module()(*inputs), wanted)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", WHOLE)
def test_without_pilots_a_module_compiles_to_one_graph(name):
    torch.compiler.reset()
    model = WHOLE[name]()
    inputs = model.draw()
    close(torch.compile(model, fullgraph=True, backend="eager")(*inputs), model(*inputs), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*WITH_TABLES, "default"])
def test_with_pilots_a_compiled_model_runs_the_receiver_as_it_is(name):
    torch.compiler.reset()
    model = WITH_TABLES.get(name, lambda: on_slots(vfem.PUSCH(3, 14)))()
    compiled = torch.compile(model, backend="eager")
    (both,) = model.draw()
    for frames in both, both[:1]:
        assert torch.equal(compiled(frames), model(frames))


@pytest.mark.slow
def test_early_exit_is_refused_by_both():
    torch.compiler.reset()
    model = detecting(vfem.TurboReceiver(vfem.EP("qpsk"), vfem.BCJR(CODE), 2, early_exit=True))
    with pytest.raises(ValueError, match="early_exit depends on values"):
        torch.export.export(model, model.draw())
    with pytest.raises(Exception, match="early_exit depends on values"):
        torch.compile(model, fullgraph=True, backend="eager")(*model.draw())


@pytest.mark.slow
def test_a_users_detector_may_break_the_graph():
    class Peeking(torch.nn.Module):
        def forward(self, observation, prior):
            torch._dynamo.graph_break()
            return observation.signatures.mT @ observation.received + 0.1 * prior

    torch.compiler.reset()
    receiver = vfem.TurboReceiver(Peeking(), vfem.BCJR(CODE), 2, learn="scale")
    seen = vfem.Observation(torch.randn(2, 3, 20), torch.randn(3, 2), noise_var=1.0)
    close(torch.compile(receiver, backend="eager")(seen).info, receiver(seen).info, 1e-5)


@pytest.mark.slow
def test_onnx_has_no_translation_of_our_operators():
    pytest.importorskip("onnxscript")
    model = WHOLE["bcjr"]().eval()
    with pytest.raises(torch.onnx.OnnxExporterError, match="No ONNX function found.*vfem"):
        torch.onnx.export(model, model.draw(), verbose=False)
