"""GEPNet of Kosasih, Onasis, Miloslavskaya, Hardjawana, Andrean and Vucetic (arXiv:2201.03731)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..channel.modulation import NameOrPoints
from ..channel.size import FrameSize
from ..support.limits import MAX_ITERATIONS, MAX_UNITS
from ..support.messages import count_within
from .denoiser import Sweep
from .ep import EP


class _Graph(NamedTuple):
    """A node for each real dimension, in each of the n = B T symbol vectors."""

    features: Tensor  # [n, D, features]
    state: Tensor  # of the GRU, [n D, hidden]
    edges: Tensor  # their share of the message network's first layer, [n, D, D, edge_hidden]


def _by_node(values: Tensor) -> Tensor:
    """[B, D, T, ...] as [n, D, ...]."""
    return values.transpose(1, 2).flatten(0, 1)


class _GraphDenoiser(nn.Module):
    """Its inputs are shifted and scaled to about unit size at usual SNRs."""

    def __init__(self, levels: int, rounds: int, features: int, hidden: int, width: int) -> None:
        super().__init__()
        self.rounds = rounds
        self.start = nn.Linear(3, features)
        # One layer on (target, source, edge), in three terms so that nodes do most of the work.
        self.of_target = nn.Linear(features, width, bias=False)
        self.of_source = nn.Linear(features, width, bias=False)
        self.of_edge = nn.Linear(2, width)
        self.message = nn.Sequential(nn.ReLU(), nn.Linear(width, width // 2), nn.ReLU())
        self.inbox = nn.Linear(width // 2, features)
        self.gru = nn.GRUCell(features + 2 + levels, hidden)
        self.to_features = nn.Linear(hidden, features)
        self.readout = nn.Sequential(nn.Linear(hidden, hidden // 2), nn.ReLU())
        self.correction = nn.Linear(hidden // 2, 1 + levels)
        for parameter in (*self.inbox.parameters(), *self.correction.parameters()):
            nn.init.zeros_(parameter)

    def _first_graph(self, sweep: Sweep) -> _Graph:
        matched = _by_node(sweep.matched).to(self.start.weight.dtype)
        gram = sweep.gram.expand(-1, -1, -1, sweep.matched.shape[-1])
        gram = gram.movedim(-1, 1).flatten(0, 1).to(matched.dtype)
        power = gram.diagonal(0, 1, 2)
        snr = power.mean(1, keepdim=True).clamp(min=1e-3)  # the noise has the variance one
        level = (snr.log() / 2 - 2.5).expand_as(power)
        features = self.start(torch.stack([matched / snr, power / snr, level], -1))
        coupling = 5 * (gram - power.diag_embed()) / snr.unsqueeze(-1)
        edges = self.of_edge(torch.stack([coupling, level.unsqueeze(-1).expand_as(gram)], -1))
        return _Graph(features, features.new_zeros(power.numel(), self.gru.hidden_size), edges)

    def _round(self, graph: _Graph, cavity: Tensor) -> _Graph:
        pairs = graph.edges + self.of_target(graph.features).unsqueeze(2)
        pairs = pairs + self.of_source(graph.features).unsqueeze(1)
        inbox = self.inbox(self.message(pairs).mean(2))
        state = self.gru(torch.cat([inbox, cavity], -1).flatten(0, 1), graph.state)
        return _Graph(self.to_features(state).view_as(graph.features), state, graph.edges)

    def forward(self, sweep: Sweep) -> tuple[Tensor, _Graph]:
        graph = sweep.memory if isinstance(sweep.memory, _Graph) else self._first_graph(sweep)
        moments = torch.stack([2 * sweep.mean.clamp(-2, 2), sweep.variance.log() / 2 + 2], -1)
        chances = sweep.log_likelihood.movedim(-1, 0).softmax(0).movedim(0, -1)
        cavity = _by_node(torch.cat([moments, 2 * chances.clamp(min=1e-9)], -1)).to(
            graph.state.dtype
        )
        for _ in range(self.rounds):
            graph = self._round(graph, cavity)
        frames, dims, times, _ = chances.shape
        found = self.correction(self.readout(graph.state)).view(frames, times, dims, -1)
        found = found.transpose(1, 2)
        return sweep.log_likelihood * found[..., :1].exp() + found[..., 1:], graph


class GEPNet(EP):
    """`EP` with damped sites, whose denoiser is a graph network over the real dimensions.

    Node k starts from (H'r)_k, (H'H)_kk and the noise. In each round of each sweep,

        m_jk = MLP(u_k, u_j, (H'H)_jk, noise),      g_k = GRU(g_k, mean_j m_jk, cavity_k),
        u_k = linear(g_k),      and after the rounds      log q_k = a(g_k) log cavity_k + b(g_k).

    The paper reads log q_k out directly. Correcting the cavity's instead makes the untrained
    network equal EP. The extrinsic LLRs [B, K, T*m] come from the last q, and the free energy [B]
    is `EP`'s. It takes BPSK and square QAM, and no taps.

    It is by Kosasih et al., and differs from theirs in two more ways, so that it trains in minutes
    on a CPU. Its inputs are scaled, and include the cavity's probability of each level. A node
    averages all messages where theirs sums the others', so the weights serve any number of users.

    Args:
        sweeps: the site updates. The network runs once more than that, with the same weights.
        features, hidden: the sizes of u and g.
        edge_hidden: the units of the MLP's first layer, which decide the time that it takes.
        seed: of the first weights.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> channel = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
        >>> seen = vfem.Observation(channel @ torch.tensor([[1.0], [-1.0]]), channel, noise_var=0.5)
        >>> vfem.GEPNet(sweeps=2)(seen).extrinsic.detach().flatten().round(decimals=2)
        tensor([ 3.6100, -4.3300])
    """

    handles_memory = False
    takes_any_points = False

    def __init__(
        self,
        modulation: NameOrPoints = "bpsk",
        backend: str = "auto",
        *,
        sweeps: int = 9,
        damping: float = 0.7,
        rounds: int = 2,
        features: int = 8,
        hidden: int = 64,
        edge_hidden: int = 64,
        seed: int = 0,
    ) -> None:
        super().__init__(modulation, backend, sweeps=sweeps, damping=damping, damps="sites")
        self.rounds = count_within("rounds", rounds, 1, MAX_ITERATIONS)
        self.features = count_within("features", features, 1, MAX_UNITS)
        self.hidden = count_within("hidden", hidden, 2, MAX_UNITS)
        self.edge_hidden = count_within("edge_hidden", edge_hidden, 2, MAX_UNITS)
        self.seed = count_within("seed", seed, 0, 2**63 - 1)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            levels = 1 << self.scheme.depth
            self.denoiser = _GraphDenoiser(levels, rounds, features, hidden, edge_hidden)

    def working_values(self, size: FrameSize) -> float:
        per_node = size.dims * (4 * self.edge_hidden + 6) + 12 * self.hidden
        return super().working_values(size) + per_node * size.dims * size.symbols

    def relative_cost(self, size: FrameSize) -> int:
        return max(1, size.dims * self.edge_hidden // 8)
