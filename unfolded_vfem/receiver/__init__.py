"""The unrolled turbo receiver.

A part describes itself by its attributes and methods, so a layer never asks what kind it has. It
hands the part a request, and gets a result. A user's plain module is adapted once, when the layer
is built, by the `plain.py` of its package. Read the files in this order:

- turbo.py: `TurboReceiver`, which holds the layers. start.py makes the first state.
- running.py: the one loop over the layers. It drops finished frames, and skips an M step that
  nothing would read, unless watching.py says that a user's class or hook would notice.
- stack.py, parameters.py: build the layers, and give each the parameters that it learns.
- layer.py, parts.py: `Layer` maps one state to the next, through its adapted parts.
- iteration.py: the three steps, with the scales and dampings between them. detector_step.py and
  decoder_step.py run one part, and schedules.py calls those user by user.
- driver.py: how the simulator and the trainer run a receiver, or a user's model around one.
"""
