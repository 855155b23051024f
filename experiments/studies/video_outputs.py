"""Each output of a run on video against ONNX Runtime's.

    python -m experiments.studies.video_outputs RUN

The run's ONNX file takes [1, C, H, W]. Its SNN goes through the run's test frames with `step`.
"""

import os
import sys
from functools import partial

import jax
import numpy as np

import snn_jax
from snn_jax.report.formats import aligned
from snn_jax.runs import video


def main(folder: str) -> None:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    run = snn_jax.load(folder)
    how = run.network, run.snn, run.simulation
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(run.config.ann.checkpoint, options)
    names = [output.name for output in session.get_outputs()]
    ann_of = jax.jit(partial(run.network.apply, run.snn.weights))
    errors, norms, largest = np.zeros((2, len(names))), np.zeros(len(names)), np.zeros(len(names))
    for clip in video.parts(run.config)[1]:
        state = snn_jax.init_state(*how, batch_size=1)
        for frame in clip.frames(run.preprocessing):
            state, outputs = snn_jax.step(*how, state, frame)
            x = run.network.scale(frame).transpose(0, 3, 1, 2)
            if run.config.ann.channel_order == "bgr":
                x = x[:, ::-1]
            wanted = session.run(None, {session.get_inputs()[0].name: x.copy()})
            for row, ours in zip(errors, (outputs, ann_of(frame)), strict=True):
                pairs = list(zip(jax.tree.leaves(jax.device_get(ours)), wanted, strict=True))
                assert all(a.shape == b.shape for a, b in pairs)
                row += [np.square(a - b).sum() for a, b in pairs]
            norms += [np.square(y).sum() for y in wanted]
            largest = np.maximum(largest, [np.abs(y).max() for y in wanted])
    rows = [["output", "SNN's error (%)", "our ANN's error (%)", "largest value"]]
    for name, snn, ann, top in zip(names, *(100 * np.sqrt(errors / norms)), largest, strict=True):
        rows.append([name, f"{snn:.2f}", f"{ann:.2f}", f"{top:.1e}"])
    print(
        f"{run.results['title']}: {run.results['test_examples']} frames", *aligned(rows), sep="\n"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
