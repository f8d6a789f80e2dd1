"""In place of `sionna.phy.fec.ldpc.LDPC5GDecoder`."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from ..coding.ldpc.code import LDPCCode
from ..coding.ldpc.decoder import BeliefPropagation
from ..coding.ldpc.nr import GRAPHS
from ..support.messages import one_of

if TYPE_CHECKING:
    from sionna.phy.fec.ldpc import LDPC5GEncoder

__all__ = ["LDPC5GDecoder"]

_RULES = {  # our rule and offset
    "boxplus-phi": ("sum-product", 0.0),
    "boxplus": ("sum-product", 0.0),
    "minsum": ("min-sum", 0.0),
    "min": ("min-sum", 0.0),
    "offset-minsum": ("min-sum", 0.5),
}


class LDPC5GDecoder(nn.Module):
    """`BeliefPropagation` for the words of Sionna's `encoder`.

    It takes LLRs [..., n], and gives bits or posterior LLRs of the k information bits or of all n.
    With `hard_out` it stops on a word once its checks hold. The state of `return_state` has our own
    layout, and is only for `msg_v2c`. Callbacks and `harq_mode` are not supported.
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
        super().__init__()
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
        self.num_iter = num_iter
        self.llr_max = llr_max
        self._by_iterations: dict[int, BeliefPropagation] = {}
        self._decoder(num_iter)

    def _decoder(self, iterations: int) -> BeliefPropagation:
        if iterations not in self._by_iterations:
            with torch.inference_mode(False):  # or training could not use it later
                self._by_iterations[iterations] = BeliefPropagation(
                    self.code,
                    iterations,
                    self.rule,
                    self.cn_schedule,
                    offset=self.offset,
                    early_stop=self.hard_out and not self.return_state,
                )
        return self._by_iterations[iterations]

    def _clipped(self, llr: Tensor) -> Tensor:
        return llr if self.llr_max is None else llr.clamp(-self.llr_max, self.llr_max)

    def forward(
        self, llr_ch: Tensor, /, *, num_iter: int | None = None, msg_v2c: Tensor | None = None
    ) -> Tensor | tuple[Tensor, Tensor]:
        decoder = self._decoder(self.num_iter if num_iter is None else num_iter)
        llr = -self._clipped(llr_ch)
        if msg_v2c is None and not self.return_state:
            output = decoder(llr)
        else:
            earlier = decoder.empty_memory(llr) if msg_v2c is None else msg_v2c
            output, state = decoder(llr, memory=earlier)
        posterior = output.info if self.return_infobits else llr + output.extrinsic
        result = (posterior < 0).to(llr.dtype) if self.hard_out else -self._clipped(posterior)
        return (result, state) if self.return_state else result
