"""The plain estimate by kernels, for white noise on a grid, on the CPU and without a gradient.

Each class or function here gives what its twin in the folder above gives, but for rounding.

A change to a twin needs the same change in its kernel of kernels/channel:

- `open_frames`, `take_turns`: `PilotStart`, the fit to the pilots.
- `screen`: `any_sign`, whether a slot needs more than the plain model. If any slot does, the
  tensor code goes on from the kernels' fit.
- `refit`: the plain step of `NextEstimate`.
- `write_estimates`: `ChannelEstimate.as_observation`.
- `find_loud_data`: `signs.on_data`.

Both sides read one set of thresholds, and a test checks that their verdicts turn together.
"""
