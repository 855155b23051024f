"""Each output of a run on video against ONNX Runtime's.

    python -m experiments.studies.video_outputs RUN

The run's ONNX file takes [1, C, H, W]. Its SNN goes through the run's test frames with `step`.
"""

import os
import sys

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
    errors, norms = np.zeros(len(names)), np.zeros(len(names))
    for clip in video.parts(run.config)[1]:
        state = snn_jax.init_state(*how, batch_size=1)
        for frame in clip.frames(run.preprocessing):
            state, outputs = snn_jax.step(*how, state, frame)
            x = run.network.scale(frame).transpose(0, 3, 1, 2)
            if run.config.ann.channel_order == "bgr":
                x = x[:, ::-1]
            wanted = session.run(None, {session.get_inputs()[0].name: x.copy()})
            pairs = list(zip(outputs if len(names) > 1 else [outputs], wanted, strict=True))
            assert all(ours.shape == theirs.shape for ours, theirs in pairs)
            errors += [np.square(np.asarray(ours) - theirs).sum() for ours, theirs in pairs]
            norms += [np.square(theirs).sum() for theirs in wanted]
    rows = [["output", "relative error (%)"]]
    rows += [
        [name, f"{100 * x:.2f}"] for name, x in zip(names, np.sqrt(errors / norms), strict=True)
    ]
    print(
        f"{run.results['title']}: {run.results['test_examples']} frames", *aligned(rows), sep="\n"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
