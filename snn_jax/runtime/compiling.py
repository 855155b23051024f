"""Compiling a step of training or evaluation so that it takes little time and memory."""

import gc
import os
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from snn_jax.runtime import memory

OPTIONS = {
    # By default XLA starts whatever can start, so that all layers' buffers are alive at once.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # Without its YNNPACK library, XLA pools faster and shares smaller products between the cores.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # This pass would remove the barriers in this package before XLA decides what to fuse.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    # The default takes up to half as long again to compile, for a step that is 4% faster.
    "xla_backend_optimization_level": 1,
    # By default XLA's own loops fill only half of each register on a CPU with AVX-512.
    "xla_cpu_prefer_vector_width": 512,
}

CACHE_BYTES = 2 * 10**9

_programs: weakref.WeakKeyDictionary[Callable, dict] = weakref.WeakKeyDictionary()


def keep_programs_between_runs() -> None:
    """Turn on JAX's cache of compiled programs, unless the user has set it up or turned it off.

    That holds for the whole process, so only a command does it. It runs on without a cache if the
    folder cannot be written.
    """
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snn-jax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Programs are code: keep it private.
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def compile_step(step: Any, *arguments: Any) -> Callable:
    """A function under `jit` or `pmap`, compiled for arguments like these."""
    # Compiled ahead of time, a pmap across hosts no longer takes each host's own arrays.
    if jax.default_backend() != "cpu" or jax.process_count() > 1:
        return step
    # Compiling needs about 0.5 GB, which should come on top of neither the set-up nor the step.
    memory.release_freed_memory()
    lowered = step.lower(*arguments)
    try:
        with memory.keeping_nothing():
            compiled = lowered.compile(OPTIONS)
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between releases
        compiled = lowered.compile()
    memory.release_freed_memory()
    scratch = compiled.memory_analysis().temp_size_in_bytes

    def call(*arguments: Any) -> Any:
        if memory.reusing_freed_memory() and jax.device_count() == 1:
            # A step that waits for a copy of its batch starts in another thread, on new memory.
            arguments = jax.block_until_ready(jax.tree.map(_on_device, arguments))
        memory.make_room(scratch)
        return compiled(*arguments)

    return call


def _on_device(x: Any) -> Any:
    return jax.device_put(x) if isinstance(x, np.ndarray) else x


def compile_on_call(step: Any) -> Callable:
    """`step`, through `compile_step` once for each kind of arguments that it is called with."""
    compiled: dict[Any, Callable] = {}

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        kind = structure, *map(jax.typeof, leaves)
        if kind not in compiled:
            compiled[kind] = compile_step(step, *arguments)
        return compiled[kind](*arguments)

    _programs[call] = compiled
    return call


def forget_programs() -> None:
    """Free all that was compiled. Whatever is called again is compiled again."""
    for compiled in _programs.values():
        compiled.clear()
    forget_traces()


def forget_traces() -> None:
    """Free JAX's caches. What `compile_step` has compiled needs none of them."""
    jax.clear_caches()
    gc.collect()
    memory.release_freed_memory()
