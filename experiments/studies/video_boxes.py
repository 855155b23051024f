"""The boxes that a detector keeps on video: python -m experiments.studies.video_boxes RUN

RUN is a run of the preset `video` on one video, with FastestDet (dog-qiuqiu/FastestDet), whose
output is [85, 22, 22]. Its SNN goes through the run's test frames with `step`, beside the ANN and
frame skipping. A sure box, of the ANN or of the other side, is kept if the opposite side has a
likely one that overlaps it. With --first-part it takes the frames that set the thresholds, on which
one may choose a tolerance.
"""

import argparse
import itertools
from collections import Counter
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from scipy.special import expit

import snn_jax
from snn_jax.data.video import Clip
from snn_jax.report.formats import aligned
from snn_jax.report.results import ENERGY
from snn_jax.runs import video

SURE, LIKELY = 0.65, 0.5  # scores
SUPPRESSED, MATCHED = 0.45, 0.5  # intersections over unions
STRIDES = (2, 3, 4, 6)
STRETCH = 100  # frames


def boxes_of(y: np.ndarray) -> np.ndarray:
    """The likely boxes of one output, [n, 5]: left, top, right, bottom and score."""
    scores = y[0].clip(0) ** 0.6 * y[5:].max(0).clip(0) ** 0.4
    rows, columns = np.nonzero(scores > LIKELY)
    cells = y[:, rows, columns]
    centres = np.stack([columns + np.tanh(cells[1]), rows + np.tanh(cells[2])], 1) / y.shape[-1]
    sizes = expit(cells[3:5].T)
    found = np.column_stack([centres - sizes / 2, centres + sizes / 2, scores[rows, columns]])
    kept = np.zeros((0, 5))
    for box in found[np.argsort(-found[:, 4])]:
        if not (overlaps(box, kept) > SUPPRESSED).any():
            kept = np.vstack([kept, box])
    return kept


def overlaps(box: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The intersection over the union, with each of the others."""
    sides = np.minimum(box[2:4], others[:, 2:4]) - np.maximum(box[:2], others[:, :2])
    shared = sides.clip(0).prod(1)
    areas = (box[2:4] - box[:2]).prod() + (others[:, 2:4] - others[:, :2]).prod(1)
    return shared / (areas - shared)


def compared(ann: np.ndarray, other: np.ndarray) -> Counter:
    """How many boxes of either side are sure, and how many of those are kept."""
    counts: Counter = Counter()
    for own, opposite in (ann, other), (other, ann):
        for box in own[own[:, 4] > SURE]:
            counts.update(sure=1, kept=int((overlaps(box, opposite) > MATCHED).any()))
    return counts


def follow(run: snn_jax.Run, clip: Clip) -> tuple[dict[int | str, Counter], list[float]]:
    """The counts of the SNN and of each stride, and the SNN's error over three stretches.

    Those are the first frames, the last ones, and the first ones played again after a cut. Only the
    first and the third show the same things, so only they tell drift from a busier scene.
    """
    how = run.network, run.snn, run.simulation
    ann_of = jax.jit(partial(run.network.apply, run.snn.weights))
    counts: dict[int | str, Counter] = {name: Counter() for name in ("SNN", *STRIDES)}
    boxes: dict[int | str, np.ndarray] = {}
    state, squares = snn_jax.init_state(*how, batch_size=1), []
    plays = clip.frames(run.preprocessing), clip.part(0, STRETCH).frames(run.preprocessing)
    for t, frame in enumerate(itertools.chain(*plays)):
        state, output = snn_jax.step(*how, state, frame)
        output, wanted = np.asarray(output)[0], np.asarray(ann_of(frame))[0]
        squares.append([np.square(output - wanted).sum(), np.square(wanted).sum()])
        if t < len(clip.places):
            ann = boxes_of(wanted)
            boxes |= {"SNN": boxes_of(output)} | {n: ann for n in STRIDES if t % n == 0}
            for name in counts:
                counts[name].update(compared(ann, boxes[name]))
    end = len(clip.places)
    stretches = squares[:STRETCH], squares[end - STRETCH : end], squares[end:]
    return counts, [np.sqrt(np.divide(*np.sum(stretch, 0))) for stretch in stretches]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("--first-part", action="store_true")
    options = parser.parse_args(arguments)
    run = snn_jax.load(options.run)
    first, rest = video.parts(run.config)
    clips = first if options.first_part else rest
    results = video.measure(run, clips, run.config.data.path) if clips is first else run.results
    snn = results["converted"]
    figures = {"SNN": snn} | {row["every"]: row for row in snn["frame_skipping"]}
    rows = [["network", "energy / ANN's", "relative error (%)", "sure boxes", "kept (%)"]]
    (clip,) = clips
    by_network, (first_error, last_error, again) = follow(run, clip)
    for name, counts in by_network.items():
        energy = figures[name][ENERGY] / results["ann"][ENERGY]
        error, kept = figures[name]["relative_error"], counts["kept"] / max(1, counts["sure"])
        label = "SNN" if name == "SNN" else f"ANN on 1 frame in {name}"
        cells = f"{energy:.3f}", f"{100 * error:.1f}", str(counts["sure"]), f"{100 * kept:.2f}"
        rows.append([label, *cells])
    part = "first part" if options.first_part else "test frames"
    print(
        f"{results['title']}, {part}: {results['test_examples']} frames", *aligned(rows), sep="\n"
    )
    print(
        f"The SNN's error is {first_error:.1%} over the first {STRETCH} frames, {last_error:.1%} "
        f"over the last, and {again:.1%} over the first when they are played again."
    )


if __name__ == "__main__":
    main()
