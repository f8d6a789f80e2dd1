"""In place of `sionna.phy.nr.TBDecoder`, which builds its LDPC decoder itself."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..coding.ldpc.nr import GRAPHS
from ..nr.segmentation import Segmentation
from .fec import LDPC5GDecoder

if TYPE_CHECKING:
    from sionna.phy.nr import TBEncoder

__all__ = ["TBDecoder"]


class TBDecoder(nn.Module):
    """From LLRs [..., num_tx, n] to the payloads [..., num_tx, k] and whether their CRCs hold."""

    def __init__(
        self,
        encoder: "TBEncoder",
        num_bp_iter: int = 20,
        cn_update: str = "boxplus-phi",
        vn_update: str = "sum",
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.decoder = LDPC5GDecoder(
            encoder.ldpc_encoder, cn_update, vn_update, num_iter=num_bp_iter
        )
        candidates = (Segmentation(int(encoder.tb_size), graph) for graph in GRAPHS)
        self.segmentation = next(each for each in candidates if each.blocks == encoder.num_cbs)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        encoder = self.encoder
        if inputs.shape[-1] != encoder.n:
            raise ValueError(f"the LLRs must end in an axis of {encoder.n}, got {inputs.shape[-1]}")
        llr = inputs.reshape(-1, encoder.num_tx, encoder.n)
        if encoder.scrambler is not None:
            llr = encoder.scrambler(llr, binary=False)
        order = encoder.output_perm_inv.to(llr.device)
        words = pad(llr, (0, len(order) - encoder.n)).index_select(-1, order)
        blocks = self.decoder(words.view(*inputs.shape[:-1], self.segmentation.blocks, -1))
        payloads = self.segmentation.payload(blocks)
        is_heard = inputs.ne(0).any(-1)  # zeros in their place would meet every CRC
        signs = torch.rsub(blocks, 1, alpha=2)
        blocks_hold = self.segmentation.block_holds(signs).all(-1)
        crc_ok = is_heard & blocks_hold & self.segmentation.whole_holds(signs)
        return pad(payloads, (0, -encoder.k_padding)), crc_ok
