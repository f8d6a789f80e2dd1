"""Files of 5G resource grids, in the axes that people store them in."""

import numpy as np
from scipy.io import savemat
from uplink import flat_gains, heard, noisy, payloads

import unfolded_vfem as vfem

USER = vfem.PUSCH(1, 4)
COMMAND = "decode {} --pusch prbs=1 mcs=4 --overwrite --out out.npz"


def slots(frames, antennas):
    [bits] = payloads([USER], frames)
    return noisy(heard(USER, bits, flat_gains(USER, frames, antennas)), 0.02).numpy(), bits.numpy()


def test_three_axes_are_stated_and_doubted_where_the_data_differ(vfem_command):
    np.save("slots.npy", slots(3, 1)[0][:, 0])
    np.save("antennas.npy", slots(1, 3)[0][0])
    printed = vfem_command(COMMAND.format("slots.npy"))
    assert "1 slot of 3 antennas" in printed and "--axes received=BSF" in printed
    assert "warning" not in vfem_command(COMMAND.format("antennas.npy"))
    printed = vfem_command(COMMAND.format("slots.npy --axes received=BSF"))
    assert "3 slots of 1 antenna" in printed and "warning" not in printed


def test_matlabs_order_with_several_slots(vfem_command):
    received, bits = slots(3, 2)
    savemat("slots.mat", {"received": received.T, "bits": bits.T.astype(float)})
    vfem_command(COMMAND.format("slots.mat --axes received=FSN"))
    results = np.load("out.npz")
    assert np.array_equal(results["bits"][0], bits) and not results["bler"].any()
