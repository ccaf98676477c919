import os
import subprocess
import sys

import numpy as np
import pytest

from bigms.runtime.kernels import kernel

LOOP = """
import sys, numpy
from bigms.runtime.kernels import kernel
from setting import STEP

@kernel()
def size(values):
    return len(values) + STEP

loaded = lambda: [name for name in ("llvmlite", "numba") if name in sys.modules]
print(size(numpy.ones(9)), loaded(), size(numpy.ones(10**6)), loaded())
"""


@kernel("out", steps=lambda *_: np.inf)
def spread(values, offset, out):
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            out[j, i] = np.exp(values[i, j]) + offset
    return offset - values.size


@pytest.mark.parametrize("kind", [np.int8, np.float32, np.float64])
@pytest.mark.parametrize("offset", [-(2**40), np.int32(3)])
def test_compiled_code_sees_any_array_as_numpy_does(kind, offset):
    whole = np.random.default_rng(0).integers(-3, 3, (8, 10)).astype(kind)
    for values in (whole, whole.T, whole[::-2, 1::3], whole[:0]):
        out = np.zeros(values.shape[::-1])
        assert spread(values, offset, out) == offset - values.size
        np.testing.assert_allclose(out, np.exp(values.T.astype(float)) + offset, rtol=1e-6)


def test_the_tests_would_see_an_index_out_of_range():
    with pytest.raises(IndexError, match="spread"):
        spread(np.ones((2, 3)), 0, np.zeros((2, 3)))


def test_writes_never_go_to_a_copy():
    with pytest.raises(ValueError, match="contiguous"):
        spread(np.ones((2, 3)), 0, np.zeros((2, 3)).T)


def test_a_user_with_no_home_can_still_run(monkeypatch):
    def homeless(*_, **__):
        raise RuntimeError("could not determine the home directory")

    monkeypatch.setattr("platformdirs.user_cache_path", homeless)
    assert spread(np.ones((1, 1), np.uint16), 5, np.zeros((1, 1))) == 4


@pytest.mark.slow
def test_loops_compile_once_and_again_only_if_their_code_is_damaged_or_outdated(tmp_path):
    def run(step=0, added=0, cache=tmp_path / "cache"):
        (tmp_path / "setting.py").write_text(f"STEP = {step}")
        command, env = [sys.executable, "-B", script], os.environ | {"XDG_CACHE_HOME": str(cache)}
        done = subprocess.run(command, env=env, capture_output=True, text=True)
        loaded = ["llvmlite", "numba"] if done.stderr else ["llvmlite"]
        assert done.stdout == f"{9 + step + added} [] {10**6 + step + added} {loaded}\n", (
            done.stderr
        )
        return done.stderr

    (script := tmp_path / "loop.py").write_text(LOOP)
    assert "done once" in run()
    assert run() == ""
    (code,) = tmp_path.glob("cache/bigms/*")
    code.write_bytes(code.read_bytes()[:-9])
    assert "done once" in run()
    assert run() == ""
    assert "done once" in run(step=1)
    # The first of these is upgraded as it runs, and must leave nothing under the new code's name.
    newer = LOOP.replace("+ STEP", "+ 2")
    script.write_text(LOOP.replace("loaded =", f"open(__file__, 'w').write({newer!r})\nloaded ="))
    assert "done once" in run()
    assert "done once" in run(added=2)
    # A file in the place of the folder stops even root.
    assert "XDG_CACHE_HOME" in run(added=2, cache=script)
