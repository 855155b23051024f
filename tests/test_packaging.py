import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]
PROGRAM = """
import sys, snn_jax
data = snn_jax.load_config("quickstart").data
print(snn_jax.__file__, len(snn_jax.data.load_dataset(name=data.name).test))
print(*{"torch", "nir", "tensorflow_datasets", "matplotlib"} & set(sys.modules), end="")
"""


@pytest.mark.commands
def test_the_wheel_is_one_package_with_its_presets_and_images_and_imports_no_extra(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    assert [path.name for path in (tmp_path / "site").iterdir() if not path.suffix] == ["snn_jax"]
    assert (tmp_path / "site/snn_jax/py.typed").exists()
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    printed = subprocess.check_output(
        [sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment, text=True
    )
    assert printed == f"{tmp_path}/site/snn_jax/__init__.py 1000\n"
