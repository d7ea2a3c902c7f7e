"""Runs the scripts in this folder, which use packages that `npm ci --prefix tests/interop` installs."""

import json
import shutil
from pathlib import Path

import pytest

from tests.plant import execute

FOLDER = Path(__file__).parent

needs_node = pytest.mark.skipif(
    shutil.which("node") is None or not (FOLDER / "node_modules/node-opcua").is_dir(),
    reason="node-opcua is not installed: run `npm ci --prefix tests/interop`",
)


async def run_script(name, arguments):
    """The script gets `arguments` as JSON in `process.argv[2]`. Returns its last line of output, read as JSON."""
    finished = await execute("node", FOLDER / name, json.dumps(arguments))
    assert finished.status == 0, finished.out + finished.err
    return json.loads(finished.out.splitlines()[-1])
