"""Builds the native kernel. If that fails the install goes on, and torch does the work."""

from pathlib import Path

from setuptools import Extension, setup

FOLDER = Path("lot/reductions/native")

kernel = Extension(
    "lot.reductions.native._pass",
    sources=sorted(file.as_posix() for file in FOLDER.glob("*.c")),
    depends=sorted(file.as_posix() for file in FOLDER.glob("*.h")),
    extra_compile_args=["-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-pthread"],
    extra_link_args=["-pthread"],
    libraries=["m"],
    py_limited_api=True,  # It is loaded by ctypes, and uses nothing of Python's.
    optional=True,
)

setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}})
