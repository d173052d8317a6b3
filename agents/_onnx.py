"""Write a torch module as one ONNX file."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from harq_gym import _extras, _storage
from harq_gym._version import __version__

with _extras.needs("onnx", "Exporting to ONNX"):
    import onnx
    import onnxscript  # noqa: F401 (torch's exporter would import it only when called)
    import torch
    from torch import Tensor, nn

#: The oldest that torch's exporter writes, so that the most runtimes open the file.
_OPSET = 18
_BATCH = "batch"
#: The exporter takes a size of 0 or 1 for a fixed one.
_EXAMPLE_ROWS = 2
_EXPORTER_LOGS = ("torch.onnx", "onnxscript", "onnx_ir")


def write_onnx(
    module: nn.Module,
    path: Path,
    inputs: Mapping[str, Sequence[int]],
    outputs: Sequence[str],
    metadata: Mapping[str, str],
    overwrite: bool,
) -> None:
    """Write `module` with its weights. The first axis of each input and output is a free batch.

    Args:
        inputs: The shape of one row of each float32 input, by its name in ``module.forward``.
        outputs: A name for each tensor that the module returns.
    """
    _storage.refuse_existing(path, overwrite)
    batch = torch.export.Dim(_BATCH)
    examples: dict[str, Tensor] = {
        name: torch.zeros(_EXAMPLE_ROWS, *shape) for name, shape in inputs.items()
    }
    with _quiet(), torch.no_grad():
        program = torch.onnx.export(
            module,
            kwargs=examples,
            input_names=list(inputs),
            output_names=list(outputs),
            dynamic_shapes={name: {0: batch} for name in inputs},
            opset_version=_OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    _strip(model.graph)
    model.producer_name = "harq-gym"
    model.producer_version = __version__
    onnx.helper.set_model_props(model, dict(metadata))
    onnx.checker.check_model(model)
    _storage.refuse_existing(path, overwrite)  # The export took seconds.
    _storage.write_atomically(path, model.SerializeToString())


def _strip(graph: onnx.GraphProto) -> None:
    """Drop the exporter's notes, whose stack traces hold this machine's paths."""
    graph.ClearField("value_info")
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        part.ClearField("metadata_props")
        part.ClearField("doc_string")


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter warns of its own internals, and of packages that no policy uses."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _EXPORTER_LOGS)}
    try:
        for logger in levels:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
