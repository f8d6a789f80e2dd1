"""A device that computes on the CPU, and holds a program to CUDA's rules.

Importing it changes torch for the whole process, so only the process of emulated_checks.py does.
"""

import sys
from collections import Counter
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("emulated")
torch._C._set_only_lift_cpu_tensors(True)  # or `torch.tensor(..., device=)` would pass the mode by
torch.__future__.set_swap_module_params_on_conversion(True)  # keeps shared weights shared

DEVICE = torch.device("emulated:0")
INDEXES = {"index", "index_put", "index_put_", "_index_put_impl_"}
READS_CPU_SCALARS = {"fill_", "masked_fill_", "index_fill", "index_fill_", "floor_divide", "where"}
HAS_NO_INTEGERS = {"mm", "bmm", "addmm", "baddbmm", "mv", "dot", "convolution"}
# Their result, or its size, goes to the host.
WAITING = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"}
WAITING |= {"_unique2", "unique_dim", "unique_consecutive", "repeat_interleave"}
WAITING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv"}


def gru_cell(of_input, of_state, state, input_bias=None, state_bias=None):
    new_reset, new_update, new_part = (of_input + input_bias).chunk(3, 1)
    old_reset, old_update, old_part = (of_state + state_bias).chunk(3, 1)
    reset = (new_reset + old_reset).sigmoid()
    update = (new_update + old_update).sigmoid()
    candidate = (new_part + reset * old_part).tanh()
    return candidate.lerp(state, update), torch.cat([reset, update, candidate, state, old_part], 1)


def gru_cell_gradients(given, kept, _):
    reset, update, candidate, state, old_part = kept.chunk(5, 1)
    to_part = given * (1 - update) * (1 - candidate**2)
    to_reset = to_part * old_part * reset * (1 - reset)
    to_update = given * (state - candidate) * update * (1 - update)
    to_input = torch.cat([to_reset, to_update, to_part], 1)
    to_state = torch.cat([to_reset, to_update, to_part * reset], 1)
    return to_input, to_state, given * update, to_input.sum(0), to_state.sum(0)


# By name, what gives the values of the ops that have no kernel for the CPU.
STAND_INS = {"_thnn_fused_gru_cell": gru_cell, "_thnn_fused_gru_cell_backward": gru_cell_gradients}


class OnDevice(torch.Tensor):
    """Its `hidden` values are a CPU tensor of the same layout."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda = True

    def __new__(cls, values):
        layout = values.shape, values.stride(), values.storage_offset()
        tensor = cls._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=DEVICE)
        torch._C._set_conj(tensor, values.is_conj())
        torch._C._set_neg(tensor, values.is_neg())
        tensor.hidden = values
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a tensor of the device cannot become a NumPy array")
        return self.cpu().numpy(force=True)

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        """Where no mode is on, as in autograd's threads. The open emulation still counts it."""
        return (Emulation.open or Emulation()).run(op, args, kwargs)


def calling_line():
    frame = sys._getframe()
    while frame is not None:
        path = Path(frame.f_code.co_filename)
        if "unfolded_vfem" in path.parts:
            return f"{path.parent.name}/{path.name}:{frame.f_code.co_name}"
        frame = frame.f_back
    return "outside"


class Emulation(TorchDispatchMode):
    """Counts by their callers the device's `operations`, and the host's `waits` and `uploads`."""

    open = None

    def __init__(self):
        super().__init__()
        self.operations, self.waits, self.uploads = Counter(), Counter(), Counter()
        self.names = set()  # of the operations
        self.outer = []

    def __enter__(self):
        self.outer.append(Emulation.open)
        Emulation.open = self
        return super().__enter__()

    def __exit__(self, *details):
        Emulation.open = self.outer.pop()
        return super().__exit__(*details)

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return self.run(op, args, kwargs)

    def judge_indexing(self, op, args, on_cpu):
        indices = [index for index in args[1] if index is not None]
        for index in indices:
            if not isinstance(index, OnDevice):
                self.uploads[calling_line()] += 1
            elif index.dtype == torch.bool:
                self.waits[calling_line()] += 1
        if any(x.dim() and not any(x is index for index in indices) for x in on_cpu):
            raise RuntimeError(f"{op} got values on the CPU")

    def judge(self, op, name, args, tensors, *, ends_here):
        on_cpu = [x for x in tensors if not isinstance(x, OnDevice)]
        if name in ("_to_copy", "copy_"):
            source = args[1] if name == "copy_" else args[0]
            if isinstance(source, OnDevice) != ends_here:
                (self.uploads if ends_here else self.waits)[calling_line()] += 1
        elif name in INDEXES and isinstance(args[0], OnDevice):
            self.judge_indexing(op, args, on_cpu)
        elif on_cpu:
            is_elementwise = torch.Tag.pointwise in op.tags or "foreach" in name
            are_scalars = not any(x.dim() for x in on_cpu)
            is_written = op._schema.is_mutable and any(x is args[0] for x in on_cpu)
            if is_written or not (are_scalars and (is_elementwise or name in READS_CPU_SCALARS)):
                raise RuntimeError(f"{op} got tensors of two devices")
        if name in HAS_NO_INTEGERS and not (args[0].is_floating_point() or args[0].is_complex()):
            raise RuntimeError(f"CUDA has no {op} for {args[0].dtype}")
        if name in WAITING:
            self.waits[calling_line()] += 1

    def run(self, op, args, kwargs):
        kwargs = dict(kwargs or {})
        name = op.overloadpacket.__name__
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        target = next((x for x in (*args, *kwargs.values()) if isinstance(x, torch.device)), None)
        goes_here = target is not None and target.type == DEVICE.type
        if not (goes_here or any(isinstance(x, OnDevice) for x in tensors)):
            return op(*args, **kwargs)
        if op.has_kernel_for_dispatch_key("CompositeImplicitAutograd"):  # seen in inference mode
            with self:
                return op.decompose(*args, **kwargs)
        ends_here = goes_here if target else name != "copy_" or isinstance(args[0], OnDevice)
        self.judge(op, name, args, tensors, ends_here=ends_here)
        if ends_here and kwargs.get("generator") is not None:
            raise RuntimeError(f"{op} got the CPU's generator")
        if op.namespace == "vfem" and name not in STAND_INS:
            if not op.has_kernel_for_dispatch_key("CompositeExplicitAutograd"):
                raise RuntimeError(f"{op} has no kernel for a GPU")
            with self:
                return op._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args, **kwargs)
        if not (op.is_view or name == "_unsafe_view" or "empty" in name):
            self.operations[calling_line()] += 1
            self.names.add(name)
        values, options = tree_map_only(OnDevice, lambda x: x.hidden, (args, kwargs))
        if target:
            options["device"] = torch.device("cpu")
        result = STAND_INS.get(name, op)(*values, **options)
        if torch.Tag.inplace_view in op.tags:
            args[0].data = OnDevice(result)
        if op._schema.is_mutable and isinstance(result, torch.Tensor):
            return kwargs.get("out", args[0])
        if not ends_here:
            return result
        is_inference = args[0].is_inference() if op.is_view else torch.is_inference_mode_enabled()
        with torch.inference_mode(is_inference):
            return tree_map_only(torch.Tensor, OnDevice, result)
