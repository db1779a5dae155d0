"""Compiles the edge's hot modules where that is possible. Everything else is in pyproject.toml."""

import os
import runpy
import shutil
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

build = runpy.run_path("edge/build.py")


def without_compiling(reason):
    print(f"Edgeward will run as pure Python, which is slower: {reason}", file=sys.stderr)
    return []


def extensions():
    if os.environ.get(build["PURE_VARIABLE"]) == "1":
        return []
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if not shutil.which(compiler):
        return without_compiling(f"there is no C compiler ({compiler})")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return without_compiling("Python's headers are missing; on Debian and Ubuntu they are in python3-dev")
    print("Compiling the edge, which takes about a minute ...", file=sys.stderr)

    by_hand = [
        Extension(f"edge.{name.removesuffix('.pyx').replace('/', '.')}", [f"edge/{name}"])
        for name in build["BY_CYTHON"]
    ]
    # The dependencies need not be installed yet, and `make lint` is what checks types.
    flags = ["--config-file=", "--ignore-missing-imports", "--no-site-packages", "--follow-imports=silent"]
    sources = [f"edge/{name}" for name in build["BY_MYPYC"]]
    try:
        from Cython.Build import cythonize
        from mypyc.build import mypycify

        return cythonize(by_hand, build_dir="build", quiet=True) + mypycify(
            [*flags, "--cache-dir=build/types", *sources],
            opt_level="2",
            debug_level="0",
            multi_file=True,
            group_name="edge.native",
        )
    except (Exception, SystemExit) as error:
        return without_compiling(f"translating to C failed ({error})")


def on_all_cores(compile_files, sources, **options):
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return [each for (each,) in pool.map(lambda source: compile_files([source], **options), sources)]


class BuildIfPossible(build_ext):
    def run(self):
        stamp = Path("." if self.inplace else self.build_lib, "edge", build["STAMP"])
        if not self.extensions:
            return
        # What is no longer compiled would go on shadowing its source.
        for old in [stamp, *stamp.parent.rglob("*" + EXTENSION_SUFFIXES[0])]:
            old.unlink(missing_ok=True)
        digest, self.force = build["source_digest"](), True
        try:
            super().run()
        except Exception as error:
            self.extensions = without_compiling(error)
        else:
            stamp.write_text(digest)

    def build_extensions(self):
        self.compiler.add_include_dir("build/edge")  # mypyc puts its headers there, and then does not look.
        if sys.platform == "linux":
            for extension in self.extensions:
                extension.extra_compile_args = [*extension.extra_compile_args, "-fno-plt"]
        self.compiler.compile = partial(on_all_cores, self.compiler.compile)
        super().build_extensions()


# Only the steps that make binaries need the translation, which takes a while.
makes_binaries = not {"build", "build_ext", "bdist_wheel", "editable_wheel", "install", "develop"}.isdisjoint(
    sys.argv
)
setup(ext_modules=extensions() if makes_binaries else [], cmdclass={"build_ext": BuildIfPossible})
