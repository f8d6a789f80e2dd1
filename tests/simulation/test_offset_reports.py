"""Offsets in TensorBoard, and the keys of stored counts."""

import pytest
from slots import CODED, receiver
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_vfem as vfem
from unfolded_vfem.settings.experiment_file import read_one_point
from unfolded_vfem.simulation.diagnostics import trace
from unfolded_vfem.simulation.simulator import Simulator
from unfolded_vfem.viz.tensorboard import write_trace

CONVOLUTIONAL = CODED | {"code": "conv", "info_bits": 140, "decoder_options": {}}


@pytest.mark.parametrize(
    ("settings", "earlier_key", "is_kept"),
    [
        (CONVOLUTIONAL, "k054026d113cd6137", False),
        (CONVOLUTIONAL | {"known_channel": True}, "k08f94eb421dd7727", True),
        ({"code": "ldpc-nr"}, "kfa68d494340dc939", False),
        ({"code": "ldpc-nr", "users": 1}, "k52c846ebc40bfd1a", True),
    ],
)
def test_only_a_changed_algorithm_has_a_new_key(settings, earlier_key, is_kept):
    assert (Simulator(read_one_point(None, settings).settings).key == earlier_key) == is_kept


def test_tensorboard_gets_the_offsets_and_their_errors(tmp_path):
    link = vfem.build_link(**CODED | {"subcarriers": 48, "carrier_offset": 1400, "ebn0_db": 10})
    model = receiver(link.layout, vfem.ChannelEM())
    write_trace(tmp_path, model, trace(model, link.draw(16)))
    events = EventAccumulator(str(tmp_path)).Reload()
    tags = "carrier offset in Hz", "error of the carrier offset in Hz"
    size, error = (events.Scalars(f"8 offsets by iteration/{tag}")[-1].value for tag in tags)
    assert size == pytest.approx(1400 / 3**0.5, rel=0.25) and error < size / 5
