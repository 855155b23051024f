import platform
import resource
import subprocess
import sys

import pytest

STRANDED = """
from snn_jax.runtime.memory import _glibc, make_room, reuse_freed_memory
import ctypes

def resident():
    return int(open("/proc/self/statm").read().split()[1])

reuse_freed_memory()
libc, size = _glibc(), 200_000_000
hole, fence = libc.malloc(size), libc.malloc(size)
ctypes.memset(hole, 1, size)
libc.free(hole)
for wanted in size // 2, size + 1000:
    before = resident()
    make_room(wanted)
    print(before - resident())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
@pytest.mark.commands
def test_freed_memory_is_given_back_only_when_the_next_block_does_not_fit():
    output = subprocess.check_output([sys.executable, "-c", STRANDED], text=True)
    fitting, too_large = (int(pages) * resource.getpagesize() for pages in output.split())
    assert fitting < 10_000_000
    assert too_large > 190_000_000


IN_A_THREAD = """
from snn_jax.runtime.memory import _glibc, keeping_nothing, reuse_freed_memory
from contextlib import nullcontext
import ctypes, threading

def resident():
    return int(open("/proc/self/statm").read().split()[1])

def work():
    block = _glibc().malloc(30_000_000)
    ctypes.memset(block, 1, 30_000_000)
    _glibc().free(block)

reuse_freed_memory()
for context in keeping_nothing, nullcontext:
    before = resident()
    with context():
        thread = threading.Thread(target=work)
        thread.start()
        thread.join()
    print(resident() - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
@pytest.mark.commands
def test_other_threads_keep_no_freed_memory_while_told_so():
    output = subprocess.check_output([sys.executable, "-c", IN_A_THREAD], text=True)
    inside, after = (int(pages) * resource.getpagesize() for pages in output.split())
    assert inside < 5_000_000 < 25_000_000 < after
