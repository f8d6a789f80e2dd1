"""The uplink shared channel (PUSCH) of 5G NR. Nothing below this package knows of its slots.

5G adds a decoder, not a second receiver. Read it from the bits upwards:

- sizes.py, segmentation.py, transport.py: the transport block, as a map from the code blocks'
  circular buffers to each layer's bits.
- fields.py, pusch.py, dmrs.py, slot.py: one user's fields and pilots, and the grid of several.
- decoder.py, block_pass.py, harq.py: sum the LLRs into those buffers, and decode the blocks that
  have not passed. All of that state is the decoder's memory.
- receiver.py, driver.py, transmitter.py: a `TurboReceiver`, its driver and a link's transmitter.
- allocations.py, stacks.py, whole_slot.py, passes.py: sort the users by allocation, give each
  allocation the receiver's layers, and run them.
- bare_grid.py, batching.py: divide out the DMRS sequence, so that allocations share a batch.
- sender.py, canceller.py: a user's amplifier, and the distortion that each pass expects.
- recorded.py, learning/: slots to learn from, and `adapt`.
- output.py, report.py, presence.py, details.py: the result, and what is measured of each user.
- scan.py, lock.py, tracking.py: find the DMRS in a radio's samples, and follow it.
- grant.py, processes.py, blocks.py: a log's grants, their HARQ buffers and their results.
"""
