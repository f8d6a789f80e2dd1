"""In place of `sionna.phy.nr.TBDecoder`, which builds its LDPC decoder itself."""

from typing import TYPE_CHECKING

from torch import Tensor
from torch.nn.functional import pad

from ..channel.arguments import Numbers
from ..coding.ldpc.nr import GRAPHS
from ..nr.segmentation import Segmentation
from .block import Block
from .fec import LDPC5GDecoder

if TYPE_CHECKING:
    from sionna.phy.nr import TBEncoder

__all__ = ["TBDecoder"]


class TBDecoder(Block):
    """From LLRs [..., num_tx, n] to the payloads [..., num_tx, k] and whether their CRCs hold.

    Examples:
        >>> import torch
        >>> from sionna.phy.nr import TBEncoder
        >>> from unfolded_vfem.sionna.nr import TBDecoder
        >>> encoder = TBEncoder(1032, 2000, 0.5, 2)
        >>> coded = encoder(torch.randint(2, (2, 1, 1032)).float())
        >>> payloads, crc_ok = TBDecoder(encoder)(8 * coded - 4)
        >>> crc_ok.flatten()
        tensor([True, True])
    """

    def __init__(
        self,
        encoder: "TBEncoder",
        num_bp_iter: int = 20,
        cn_update: str = "boxplus-phi",
        vn_update: str = "sum",
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision, device)
        self.encoder = encoder
        self.tb_size = self.k = encoder.tb_size
        self.n = encoder.n
        self.decoder = LDPC5GDecoder(
            encoder.ldpc_encoder, cn_update, vn_update, num_iter=num_bp_iter
        )
        candidates = (Segmentation(int(encoder.tb_size), graph) for graph in GRAPHS)
        self.segmentation = next(each for each in candidates if each.blocks == encoder.num_cbs)

    def forward(self, inputs: Numbers) -> tuple[Tensor, Tensor]:
        inputs = self.as_tensor(inputs)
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
        crc_ok = self.segmentation.whole_holds(1 - 2 * blocks)
        return pad(payloads, (0, -encoder.k_padding)), crc_ok
