"""Compile the kernels. PSEUDO_CHECKED=1 builds them with bounds checks."""

import os
import sys
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

checked = os.environ.get("PSEUDO_CHECKED") == "1"

# No fused multiply-add, so that every platform rounds alike. Without traps, which change no
# value, a loop with a choice in it can be vectorised.
flags = [] if sys.platform == "win32" else ["-O3", "-ffp-contract=off", "-fno-trapping-math", "-g0"]

# One wheel serves Python 3.11 and all later ones. Free-threaded Python has its own.
stable_abi = not sysconfig.get_config_var("Py_GIL_DISABLED")

kernels = [
    Extension(
        ".".join(path.with_suffix("").parts),
        [path.as_posix()],
        extra_compile_args=flags,
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if stable_abi else [],
        py_limited_api=stable_abi,
    )
    for path in sorted(Path("pseudo").rglob("*.pyx"))
]

setup(
    ext_modules=cythonize(
        kernels,
        build_dir="build/checked" if checked else "build/generated",
        compiler_directives={
            "language_level": 3,
            "boundscheck": checked,
            "initializedcheck": checked,
            "wraparound": False,
            "cdivision": True,
            "freethreading_compatible": True,  # the kernels keep no state between calls
        },
    ),
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if stable_abi else {},
)
