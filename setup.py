"""Compile the kernels. PSEUDO_CHECKED=1 builds them with bounds checks."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

checked = os.environ.get("PSEUDO_CHECKED") == "1"

# No fused multiply-add, so that every platform rounds alike. Without traps, which change no
# value, a loop with a choice in it can be vectorised.
flags = [] if sys.platform == "win32" else ["-O3", "-ffp-contract=off", "-fno-trapping-math", "-g0"]

kernels = [
    Extension(f"pseudo.{path.stem}", [path.as_posix()], extra_compile_args=flags)
    for path in sorted(Path("pseudo").glob("*.pyx"))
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
        },
    )
)
