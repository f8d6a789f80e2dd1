"""Hot loops, one folder an op: its registration, its plain tensor twin and its kernels.

A kernel with a gradient is an operator in `torch.ops.vfem`. One without gives way to its twin
whenever a gradient is needed, or the code is being traced. A SIMD vector holds:

- 16 frames, or 16 windows of a long one, in the BCJR and the equalisers;
- the nodes of a lifted block, from as many frames as fill it, in belief propagation;
- 16 symbols in the detectors and the M steps' products;
- 8 complex entries of a matrix's row in `ChannelEM`'s solves.

One function can give both a general kernel and one for a particular trellis, graph or size. Only a
large job compiles the second. A kernel first tries the cheapest arithmetic, and repeats a frame or
a symbol in a more accurate one where needed, so no result depends on the rest of its batch:

- The exact BCJR goes from float32 to float64 probabilities if underflow could cause an error of
  1e-4, which takes posteriors above about 100. It goes on to logarithms if LLRs of several
  hundred contradict each other. A long frame is decoded whole if its windows disagree.
- Gaussian solves take float64 for ill-conditioned symbols, and the sequential schedule's updates
  if the SNR of any dimension exceeds 13 dB. The tree search always factorises in float64.
- The exact equaliser takes float64 if an extrinsic LLR could exceed 300, or for the free energy.
"""
