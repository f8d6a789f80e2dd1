"""In place of `sionna.phy.fec.ldpc.LDPC5GDecoder`."""

from functools import cached_property
from typing import TYPE_CHECKING

from torch import Tensor

from ..channel.arguments import Numbers
from ..coding.ldpc.code import LDPCCode
from ..coding.ldpc.decoder import BeliefPropagation
from ..coding.ldpc.nr import CORE_ROWS, GRAPHS
from ..kernels.checks import checked_llr
from ..kernels.constants import making_tables
from ..kernels.library import flagged_frames, is_surely_none
from ..support.limits import MAX_ITERATIONS
from ..support.messages import count_within, one_of
from .block import Block
from .propagation import undecoded, with_clipping

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix
    from sionna.phy.fec.ldpc import LDPC5GEncoder

__all__ = ["LDPC5GDecoder"]

_RULES = {  # our rule and offset
    "boxplus-phi": ("sum-product", 0.0),
    "boxplus": ("sum-product", 0.0),
    "minsum": ("min-sum", 0.0),
    "min": ("min-sum", 0.0),
    "offset-minsum": ("min-sum", 0.5),
}
_TIES = {"sum-product": 1e-5, "min-sum": 0.0}  # the first leaves an erased bit rounding errors
_USUAL_LIMIT = 20.0  # from here on, `llr_max` changes only messages that are already certain


class LDPC5GDecoder(Block):
    """`BeliefPropagation` for the words of Sionna's `encoder`.

    It takes LLRs [..., n], and gives bits or posterior LLRs of the k information bits or of all n.
    It differs from Sionna's in these ways:

    - With `hard_out` it stops on a word once its checks hold.
    - An `llr_max` of 20 or more clips the input and the output, but not the messages. A lower one
      clips those too, in plain tensor code, which is much slower.
    - The state of `return_state` has our own layout, and is only for `msg_v2c`.
    - Callbacks, rules of your own and `harq_mode` are refused.

    Examples:
        >>> import torch
        >>> from sionna.phy.fec.ldpc import LDPC5GEncoder
        >>> from unfolded_vfem.sionna.fec import LDPC5GDecoder
        >>> encoder = LDPC5GEncoder(100, 200)
        >>> bits = torch.randint(2, (3, 100)).float()
        >>> torch.equal(LDPC5GDecoder(encoder)(8 * encoder(bits) - 4), bits)
        True
    """

    def __init__(
        self,
        encoder: "LDPC5GEncoder",
        cn_update: str = "boxplus-phi",
        vn_update: str = "sum",
        cn_schedule: str = "flooding",
        hard_out: bool = True,
        return_infobits: bool = True,
        num_iter: int = 20,
        llr_max: float | None = 20.0,
        v2c_callbacks: None = None,
        c2v_callbacks: None = None,
        prune_pcm: bool = True,
        return_state: bool = False,
        harq_mode: bool = False,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision, device)
        if v2c_callbacks or c2v_callbacks or harq_mode:
            raise ValueError("callbacks and harq_mode are not supported; TransportDecoder has HARQ")
        one_of("vn_update", vn_update, ["sum"])
        self.rule, self.offset = _RULES[one_of("cn_update", cn_update, _RULES)]
        self.cn_schedule = one_of("cn_schedule", cn_schedule, ("flooding", "layered"))
        graph = 1 if encoder.n_ldpc == GRAPHS[1].columns * encoder.z else 2
        self.code = LDPCCode.nr(encoder.k, encoder.n, encoder.num_bits_per_symbol, base_graph=graph)
        self.encoder = encoder
        self.hard_out = hard_out
        self.return_infobits = return_infobits
        self.return_state = return_state
        self.num_iter = count_within("num_iter", num_iter, 0, MAX_ITERATIONS)
        self.llr_max = llr_max
        self.prune_pcm = prune_pcm
        self._decoders: dict[tuple[int, bool], BeliefPropagation] = {}

    @cached_property
    def pcm(self) -> "csr_matrix":
        """The matrix that Sionna would decode on, for `num_cns` and the sizes after it."""
        encoder = self.encoder
        unsent = encoder.n_ldpc - (encoder.k_ldpc - encoder.k) - 2 * encoder.z - encoder.n
        if self.cn_schedule == "layered":
            unsent -= unsent % encoder.z
        beyond_core = encoder.n_ldpc - encoder.k_ldpc - CORE_ROWS * encoder.z
        pruned = min(unsent, beyond_core) if self.prune_pcm else 0
        checks, nodes = encoder.pcm.shape
        return encoder.pcm[: checks - pruned, : nodes - pruned]

    @property
    def num_cns(self) -> int:
        return self.pcm.shape[0]

    @property
    def num_vns(self) -> int:
        return self.pcm.shape[1]

    n = num_vns

    @property
    def num_edges(self) -> int:
        return self.pcm.count_nonzero()

    @property
    def coderate(self) -> float:
        return (self.num_vns - self.num_cns) / self.num_vns

    def _decoder(self, iterations: int, *, early_stop: bool) -> BeliefPropagation:
        key = iterations, early_stop
        if key not in self._decoders:
            options = self.code, iterations, self.rule, self.cn_schedule
            with making_tables():
                decoder = BeliefPropagation(*options, offset=self.offset, early_stop=early_stop)
            self._decoders[key] = decoder
        return self._decoders[key]

    def _clipped(self, llr: Tensor) -> Tensor:
        return llr if self.llr_max is None else llr.clamp(-self.llr_max, self.llr_max)

    def _decoded(
        self, llr: Tensor, iterations: int, memory: Tensor | None, *, early_stop: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The posterior in our sign, and with `memory` the checks' new messages."""
        if not iterations:
            output = undecoded(self.code, llr)
        else:
            decoder = self._decoder(iterations, early_stop=early_stop)
            if self.llr_max is not None and self.llr_max < _USUAL_LIMIT:
                output, memory = with_clipping(decoder, llr, memory, self.llr_max)
            elif memory is None:
                output = decoder(llr)
            else:
                output, memory = decoder(llr, memory=memory)
        return output.info if self.return_infobits else llr + output.extrinsic, memory

    def _decisions(self, llr: Tensor, iterations: int) -> Tensor:
        """Undecided bits meet every check, so a word that stops with any is decoded in full."""
        words = llr.reshape(-1, llr.shape[-1])
        posterior, _ = self._decoded(words, iterations, None, early_stop=True)
        is_open = (posterior.abs() <= _TIES[self.rule]).any(1)
        if not is_surely_none(is_open):
            again = flagged_frames(is_open)
            in_full, _ = self._decoded(words[again], iterations, None, early_stop=False)
            posterior = posterior.index_copy(0, again, in_full)
        return self._bits(posterior).view(*llr.shape[:-1], posterior.shape[1])

    def _bits(self, posterior: Tensor) -> Tensor:
        """A tie is a one, so that an erased word of zeros does not count as decoded."""
        return (posterior <= _TIES[self.rule]).to(posterior.dtype)

    def forward(
        self, llr_ch: Numbers, /, *, num_iter: int | None = None, msg_v2c: Tensor | None = None
    ) -> Tensor | tuple[Tensor, Tensor | None]:
        wanted = self.num_iter if num_iter is None else num_iter
        iterations = count_within("num_iter", wanted, 0, MAX_ITERATIONS)
        llr = -self._clipped(checked_llr("llr_ch", self.as_tensor(llr_ch)))
        self.code.info_length(llr.shape[-1])  # refuses another length
        if self.return_state and msg_v2c is None:
            msg_v2c = llr.new_empty(*llr.shape[:-1], 0)
        if self.hard_out and msg_v2c is None:
            return self._decisions(llr, iterations)
        posterior, state = self._decoded(llr, iterations, msg_v2c, early_stop=False)
        result = self._bits(posterior) if self.hard_out else -self._clipped(posterior)
        return (result, state) if self.return_state else result
