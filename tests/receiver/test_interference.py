"""Receivers under interference, against a genie that knows every channel."""

import warnings
from typing import NamedTuple

import pytest
import torch
from reference import close

import unfolded_vfem as vfem
from unfolded_vfem.channel.records import NoiseShape
from unfolded_vfem.parts.base import Use

GRID = vfem.OFDMGrid.comb(2, 48)
CODE = vfem.LDPCCode.nr(1152, 2304, 4)
NOISE = 0.05
EVERYWHERE = torch.ones(14, 48)


def places(symbols=slice(None), subcarriers=slice(None)):
    mask = torch.zeros(14, 48)
    mask[symbols, subcarriers] = 1
    return mask


def fading(*shape):
    """Three paths within a microsecond, [..., 1, F]."""
    paths = torch.exp(-2j * torch.pi * torch.tensor([[0.002], [0.01], [0.025]]) * torch.arange(48))
    gains = torch.randn(*shape, 1, 3, dtype=torch.complex64) * torch.tensor([0.8, 0.5, 0.33])
    return gains @ paths


class Slots(NamedTuple):
    bits: torch.Tensor
    samples: torch.Tensor
    channel: torch.Tensor
    interferers: torch.Tensor

    def genie(self):
        seen = GRID.observe(self.samples, NOISE, channel=self.channel.expand(-1, -1, -1, 14, -1))
        columns = self.interferers.flatten(3)[..., GRID.data_places]
        return seen.replace(noise_shape=NoiseShape(torch.ones(1, 1, 1), columns))

    def lost(self, out):
        return int(((out.info[-1] < 0) != self.bits).any(2).sum())


def slots(amplitudes, where=EVERYWHERE, count=12, antennas=4):
    bits = torch.randint(2, (count, 2, 1152))
    sent = GRID.place(vfem.modulate(CODE.encode(bits), "16qam"))
    channel = fading(count, antennas, 2)
    interferers = (
        fading(count, antennas, len(amplitudes)) * torch.tensor(amplitudes).view(-1, 1, 1) * where
    )
    theirs = torch.randn(count, 1, len(amplitudes), 14, 48, dtype=sent.dtype)
    clean = (channel * sent[:, None]).sum(2) + (interferers * theirs).sum(2)
    return Slots(bits.bool(), clean + NOISE**0.5 * torch.randn_like(clean), channel, interferers)


def receiver(step=None, passes=4, detector=None, **options):
    decoder = vfem.BeliefPropagation(CODE, 8)
    detector = detector or vfem.EP("16qam")
    return vfem.TurboReceiver(
        detector, decoder, passes, estimate=step or vfem.ChannelEM(), **options
    )


def last_state(model, seen):
    state = model.start(seen)
    for layer in model.layers:
        state = layer(state)
    return state


@pytest.mark.parametrize("noise_var", [None, NOISE])
@pytest.mark.parametrize(
    "amplitudes, where, antennas",
    [
        ([2.0], EVERYWHERE, 4),
        ([3.0], places(subcarriers=slice(12, 36)), 4),
        ([2.0], places(symbols=slice(4, 9)), 4),
        ([3.0, 2.0, 1.0], EVERYWHERE, 8),
    ],
    ids=["steady", "part of the band", "burst", "three"],
)
def test_the_interference_is_found_where_it_is(amplitudes, where, antennas, noise_var):
    drawn = slots(amplitudes, where, antennas=antennas)
    state = last_state(receiver(), GRID.observe(drawn.samples, noise_var))
    assert int(((state.info < 0) != drawn.bits).any(2).sum()) <= 1
    found = state.observation.disturbances
    true = drawn.interferers.abs().square().sum(2).mean(1).unflatten(-1, (-1, 12)).mean(-1)
    assert (found.interference - true).norm() < 0.3 * true.norm()
    assert found.interferers.median() == len(amplitudes)
    assert state.observation.noise_var.median() == pytest.approx(NOISE, rel=0.15)


def test_the_detector_sees_nearly_the_true_covariance():
    drawn = slots([2.0])
    seen = last_state(receiver(), GRID.observe(drawn.samples)).observation

    def covariance(observation):
        columns = observation.noise_shape.interferers.permute(0, 3, 1, 2)
        return columns @ columns.mH + observation.noise_var.view(-1, 1, 1, 1) * torch.eye(4)

    ratio = torch.linalg.solve(covariance(seen), covariance(drawn.genie()))
    divergence = ratio.diagonal(0, -2, -1).real.sum(-1) - 4 - torch.linalg.slogdet(ratio).logabsdet
    assert divergence.mean() < 0.2  # nats an element; white noise of the right power has over 9


@pytest.mark.parametrize("name", ["EP", "GaussianSISO", "TreeSearch", "ExactAPP", "MMSE"])
def test_every_detector_gains(name):
    drawn = slots([2.0], count=6, antennas=6)
    seen = GRID.observe(drawn.samples)
    detector = getattr(vfem, name)("16qam")
    assert drawn.lost(receiver(passes=2, detector=detector)(seen)) == 0
    plain = vfem.ChannelEM(interferers=0, spoiled=False)
    assert drawn.lost(receiver(plain, 2, detector)(seen)) >= 6


def test_offsets_are_found_beside_a_strong_interferer():
    drawn = slots([10.0], antennas=6)
    turns = 0.02 * torch.arange(14)[:, None] + 0.03 * torch.arange(48)
    seen = GRID.observe(drawn.samples * torch.exp(2j * torch.pi * turns))
    assert drawn.lost(receiver()(seen)) <= 1


@pytest.mark.parametrize("noise_var", [None, NOISE])
def test_plain_slots_get_the_plain_models_numbers(noise_var):
    seen = GRID.observe(slots([], count=16).samples, noise_var)
    plain = receiver(vfem.ChannelEM(interferers=0, spoiled=False, narrow=False))(seen)
    default = receiver()(seen)
    is_same = (default.info == plain.info).flatten(2).all(2).all(0)
    assert is_same.sum() >= 15  # one slot in some thousands looks disturbed by chance


def test_a_slot_does_not_depend_on_the_others_in_its_batch():
    kinds = [], [2.0], [3.0, 2.0]
    parts = [slots(amplitudes, count=2).samples for amplitudes in kinds]
    samples = torch.cat([*parts, slots([2.0], places(slice(4, 9)), 2).samples]).cdouble()
    model = receiver(passes=3)
    together = model(GRID.observe(samples))
    for index in range(len(samples)):
        alone = model(GRID.observe(samples[index]))
        close(together.channel[:, index], alone.channel[:, 0], 1e-4)
        torch.testing.assert_close(
            together.free_energy[:, index], alone.free_energy[:, 0], rtol=1e-4, atol=0
        )


def test_the_result_does_not_depend_on_the_samples_units():
    samples = slots([2.0], count=2).samples.cdouble()
    model = receiver(passes=2)
    close(model(GRID.observe(samples)).info, model(GRID.observe(1e-5 * samples)).info, 1e-4)


def test_the_free_energy_gains_from_the_true_interferers_alone():
    seen = GRID.observe(slots([2.0, 2.0], antennas=6).samples)
    energies = [receiver(vfem.ChannelEM(interferers=count))(seen).free_energy for count in range(4)]
    gains = -torch.stack([each[-1].mean() for each in energies]).diff()
    assert gains[2].abs() < 0.15 * gains[:2].min()  # a spare one fits a little noise
    assert (energies[2][-1] < energies[2][0]).all()


def test_the_pilots_term_of_the_free_energy_is_their_expected_surprise():
    seen = GRID.observe(slots([2.0], count=1).samples.cdouble())
    step = vfem.ChannelEM(adapt=False, offsets=False, interferers=1, spoiled=False)
    current = step.start(seen)
    belief, expansion = current.belief, step.expansion(seen)
    users, interferers, unit = belief.users, belief.interferers, belief.users.unit
    where = GRID.pilot_places
    basis, sent = expansion.basis[:, where], GRID.pilots.flatten(1)[:, where]

    def variances(blocks):
        return torch.einsum("rp,krs,sp->kp", basis, blocks[0, 0, 0], basis.conj()).real

    powers = interferers.powers[0, 0, 0, where // 48, where % 48 // 12]
    columns = (interferers.mean[0, 0] @ basis * powers.sqrt()).T[..., None]
    noise = users.noise.level + variances(interferers.blocks)[0] * powers
    covariance = (columns @ columns.mH + noise[:, None, None] * torch.eye(4)) * unit**2
    signal = (users.posterior.mean[0, 0].unflatten(-1, (2, -1)) @ basis * sent).sum(1)
    rest = (seen.pilots.received[0] - unit * signal).T[..., None]
    errors = (variances(users.posterior.blocks) * sent.abs().square()).sum(0) * unit**2
    second = rest @ rest.mH + errors[:, None, None] * torch.eye(4)
    surprise = torch.linalg.solve(covariance, second).diagonal(0, 1, 2).real.sum()
    surprise = surprise + torch.linalg.slogdet(torch.pi * covariance).logabsdet.sum()
    divergences = users.posterior.divergence(users.prior) + interferers.divergence
    close(step.divergence(seen, current), surprise + divergences, 1e-6)


def test_the_gradient_is_that_of_finite_differences():
    samples = slots([2.0], count=1).samples.cdouble()
    model = receiver(vfem.ChannelEM(interferers=1, spoiled=True), 2).double()
    direction = torch.randn_like(samples)

    def loss(size):
        return model(GRID.observe(samples + size * direction)).free_energy[-1].sum()

    size = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(size), size)
    assert gradient.item() == pytest.approx((loss(1e-7) - loss(-1e-7)).item() / 2e-7, rel=0.02)


def test_every_weight_and_threshold_gets_a_gradient():
    model = receiver(passes=2, learn=["disturbance"])
    kinds = [([2.0], EVERYWHERE), ([0.2], EVERYWHERE), ([0.4], places(slice(4, 9)))]
    drawn = [slots(*kind, count=8) for kind in kinds]
    out = model(GRID.observe(torch.cat([each.samples for each in drawn])))
    out.free_energy.sum().backward()
    gradients = {name: raw.grad for name, raw in model.layers[0].raw.items()}
    assert len(gradients) == 6
    assert all(each.isfinite() and each != 0 for each in gradients.values()), gradients
    assert not gradients.keys() & receiver(learn=["all"]).layers[0].raw.keys()


def test_only_the_default_noise_model_looks_for_disturbances():
    seen = GRID.observe(slots([2.0], count=2).samples, NOISE)
    use = Use(estimates_a_grid=True, has_true_llrs=False)
    unchanged = [vfem.ChannelEM(noise=name) for name in ("given", "white", "covariance")]
    for step in vfem.PilotLMMSE(), *unchanged:
        assert step.start(seen).disturbances is None and step.revisions(use) == ["finds_offsets"]
    for step in vfem.ChannelEM(), vfem.PilotLMMSE(interferers="auto"):
        assert step.start(seen).disturbances.interferers.tolist() == [1, 1]
        assert "finds_disturbances" in step.revisions(use)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"interferers": -1}, "interferers must be"),
        ({"interferers": "many"}, "a number or 'auto'"),
        ({"spoiled": 2}, "True, False or 'auto'"),
        ({"noise": "covariance", "interferers": 1}, "needs noise='auto' or 'white'"),
    ],
)
def test_wrong_choices_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        vfem.ChannelEM(**options)


def test_forced_parts_refuse_a_stated_covariance():
    seen = GRID.observe(slots([], count=1).samples, noise_cov=NOISE * torch.eye(4))
    assert vfem.ChannelEM().start(seen).disturbances is None
    with pytest.raises(ValueError, match="no noise_cov"):
        vfem.ChannelEM(interferers=1).start(seen)


@pytest.mark.parametrize(
    "link, cause",
    [
        ({"impairments": [vfem.Interferer(10)] * 3}, "under interference"),
        ({"impairments": [vfem.Antennas(0, noises_db=[0, 30, 30, 30])]}, "far more noise"),
        ({"doppler": 2000}, "does not fit the prior"),
        ({"snr_db": 0}, None),
    ],
    ids=["interference", "antennas", "doppler", "noise"],
)
def test_a_failure_is_blamed_on_its_cause(link, cause):
    model = vfem.PUSCHReceiver([vfem.PUSCH(8, 24, layers=2)], iterations=3)
    seen = vfem.build_link(model, **{"antennas": 4, "snr_db": 22} | link).draw(12).observation
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not model.receive(seen.replace(noise_var=None)).crc_ok.all()
    assert [cause in message for message in {str(each.message) for each in caught}] == (
        [True] if cause else []
    )


def test_forced_parts_give_the_same_without_the_samples_values():
    samples = torch.cat([slots([size], count=1).samples for size in (1.0, 10.0)]).cdouble()
    step = vfem.ChannelEM(interferers=1, spoiled=True, narrow=False)

    def channel(values):
        return step.start(GRID.observe(values)).response

    close(channel(samples), torch.func.vjp(channel, samples)[0], 1e-8)


def test_a_users_own_distortion_does_not_cost_it_its_channel():
    """It looks like an interferer from the user's own direction."""
    channel = fading(8, 2, 1)
    grid = vfem.OFDMGrid.comb(1, 48)
    sent = grid.place(vfem.modulate(torch.randint(2, (8, 1, 2304)), "16qam"))
    clean = (channel * (sent + 0.15 * torch.randn_like(sent))[:, None]).sum(2)
    found = vfem.ChannelEM().start(grid.observe(clean + 0.02 * torch.randn_like(clean)))
    assert found.disturbances.interferers.median() == 1
    truth = channel.expand(-1, -1, -1, 12, -1).flatten(3)
    assert (found.response - truth).abs().square().mean() < 0.01


def test_the_code_settles_an_aliased_offset_in_a_batch_of_both_kinds_of_slot():
    parts = slots([], count=4, antennas=6), slots([1.0], count=4, antennas=6)
    bits, samples = (torch.cat(field) for field in list(zip(*parts))[:2])
    turns = 0.057 * 15 / 14 * torch.arange(14)[:, None]  # beyond the pilots' range of 0.052
    out = receiver()(GRID.observe(samples * torch.exp(2j * torch.pi * turns)))
    assert ((out.info[-1] < 0) != bits).any(2).sum() <= 1
