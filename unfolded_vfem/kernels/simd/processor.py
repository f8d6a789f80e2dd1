"""The processor that kernels are compiled for."""

import os
import subprocess
import sys
import warnings
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from llvmlite import binding

# LLVM ends the process on a name or an instruction that it cannot handle, so another one tries.
_TRIAL = '''
import ctypes, sys
from llvmlite import binding
binding.initialize_native_target()
binding.initialize_native_asmprinter()
target = binding.Target.from_triple(binding.get_process_triple())
machine = target.create_target_machine(cpu=sys.argv[1], features=sys.argv[2], jit=True)
module = binding.parse_assembly("""define void @square(ptr %p) {
    %x = load <16 x float>, ptr %p, align 1
    %y = fmul <16 x float> %x, %x
    store <16 x float> %y, ptr %p, align 1
    ret void }""")
engine = binding.create_mcjit_compiler(module, machine)
ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("square"))(bytes(64))
'''
_TRIAL_SECONDS = 120


class Processor(NamedTuple):
    """In LLVM's terms."""

    triple: str
    name: str
    features: str

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    def made_safe(self) -> "Processor":
        """Without what is known to go wrong on ARM.

        LLVM aborts on its model of the Snapdragon X, and is slow with that of Apple's chips. The
        generic model serves them all, since it keeps the features. A Linux guest on an Apple M4
        reports SVE2 without SVE, and has neither.
        """
        if not self.triple.startswith(("aarch64", "arm64")):
            return self
        features = self.features.split(",")
        if "-sve" in features:
            features = [feature for feature in features if not feature.startswith("+sve")]
        name = "generic" if self.name.startswith(("oryon", "apple")) else self.name
        return Processor(self.triple, name, ",".join(features))

    def machine(self) -> binding.TargetMachine:
        target = binding.Target.from_triple(self.triple)
        return target.create_target_machine(cpu=self.name, features=self.features, opt=2, jit=True)


def variable(name: str) -> str:
    """The environment's VFEM_<name>, or else its older spelling NUMBA_<name>."""
    return os.environ.get(f"VFEM_{name}") or os.environ.get(f"NUMBA_{name}", "")


def _host() -> Processor:
    features = ""
    with suppress(RuntimeError):
        features = binding.get_host_cpu_features().flatten()
    return Processor(binding.get_process_triple(), binding.get_host_cpu_name(), features)


def _runs_here(wanted: Processor) -> bool:
    command = [sys.executable, "-c", _TRIAL, wanted.name, wanted.features]
    try:
        trial = subprocess.run(command, capture_output=True, timeout=_TRIAL_SECONDS, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return trial.returncode == 0 and b"not a recognized" not in trial.stderr


@cache
def chosen_processor() -> Processor:
    """The host's, unless VFEM_CPU_NAME chooses another, such as haswell for AVX2 alone."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    host = _host().made_safe()
    name = variable("CPU_NAME").strip()
    if name.lower() in ("", "native", "host"):
        return host
    wanted = Processor(host.triple, name, variable("CPU_FEATURES")).made_safe()
    if _runs_here(wanted):
        return wanted
    warnings.warn(
        f"VFEM_CPU_NAME and VFEM_CPU_FEATURES ask for {name!r} with {wanted.features!r}, which "
        f"LLVM does not know or this machine cannot run; kernels are compiled for its {host.name}",
        RuntimeWarning,
        stacklevel=2,
    )
    return host
