"""
Try the network in place of the default method.

``python -m training.trial SCRIPT [ARGUMENTS]`` runs any script so, and ``-m MODULE`` any module.
"""

import runpy
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from crrhoads._arrays import Array
from crrhoads._detect import run
from crrhoads._detect.learned import judging, method
from crrhoads._detect.learned.network import Network, trained


@contextmanager
def network_as_default(weights: Mapping[str, Array] | None = None) -> Iterator[None]:
    """Make single-frame cleaning use the network, with the shipped weights or with others."""
    network = Network({k: v.astype("f4") for k, v in weights.items()}) if weights else trained()
    with (
        mock.patch.dict(run.METHODS, extended=method),
        mock.patch.object(judging, "trained", return_value=network),
    ):
        yield


def main() -> None:
    """Run the script or the module that the command line names."""
    is_module = sys.argv[1] == "-m"
    sys.argv = sys.argv[1 + is_module :]
    with network_as_default():
        if is_module:
            runpy.run_module(sys.argv[0], run_name="__main__")
        else:
            sys.path.insert(0, str(Path(sys.argv[0]).parent))
            runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    main()
