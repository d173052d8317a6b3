"""A small private Ray instance that stays on loopback. Import this module before Ray."""

import os
import site
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

# Ray reads this on import. Without it, Ray swaps 127.0.0.1 for the machine's outward address.
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"

import ray


@contextmanager
def local_ray(cpus: int = 2) -> Iterator[None]:
    """Start Ray in a temporary folder, and shut it down on the way out."""
    with tempfile.TemporaryDirectory(prefix="ray") as folder:
        # Even with usage statistics off, Ray asks cloud metadata services where it is running,
        # unless its home folder has a cluster configuration. An empty one is enough.
        Path(folder, "ray_bootstrap_config.yaml").write_text("{}\n")
        with patch.dict(os.environ, HOME=folder, PYTHONUSERBASE=site.getuserbase()):
            try:
                ray.init(
                    address="local",
                    num_cpus=cpus,
                    num_gpus=0,
                    resources={"TPU": 0},  # On finding a TPU, Ray would ask for its metadata.
                    object_store_memory=200 * 2**20,
                    include_dashboard=False,
                    _node_ip_address="127.0.0.1",
                    _temp_dir=folder,
                )
                yield
            finally:
                ray.shutdown(wait_for_processes=True)
