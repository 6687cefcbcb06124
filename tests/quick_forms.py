"""The tests compile some 700 forms for tiny meshes, which takes far longer than using them."""

import contextlib
import functools
import json
import os
import shlex
import subprocess
import sysconfig
import tempfile
from importlib import metadata
from pathlib import Path

from dolfinx import jit

# As XDG_CONFIG_HOME, it gives a new process our flags, and so our compiled forms.
CONFIG = Path(__file__).with_name("config")
OPTIONS = json.loads((CONFIG / "dolfinx" / "dolfinx_jit_options.json").read_text())


def compile_quickly():
    jit.DOLFINX_DEFAULT_JIT_OPTIONS.update({name: (value, "") for name, value in OPTIONS.items()})
    # For each form, setuptools searches all installed packages for plug-ins, several times.
    metadata.entry_points = functools.cache(metadata.entry_points)
    compiler = sysconfig.get_config_var("CC")
    if "gcc" in compiler and not {"CC", "CPPFLAGS"} & set(os.environ):
        os.environ["CPPFLAGS"] = shlex.join(["-include", str(_python_header(compiler))])


def _python_header(compiler):
    """Python.h, precompiled. GCC falls back on the text where the flags differ."""
    cache = jit.get_options()["cache_dir"]
    folder = cache / f"test-header-{sysconfig.get_config_var('py_version')}"
    if not folder.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as parent:
            (private := Path(parent, "new")).mkdir()
            (private / "all.h").write_text("#define Py_LIMITED_API\n#include <Python.h>\n")
            command = shlex.split(f"{compiler} {sysconfig.get_config_var('CFLAGS')} -fPIC -std=c17")
            command += [*OPTIONS["cffi_extra_compile_args"], "-I", sysconfig.get_path("include")]
            subprocess.run([*command, private / "all.h"], check=True)
            with contextlib.suppress(OSError):  # another worker was first
                private.rename(folder)
    return folder / "all.h"
