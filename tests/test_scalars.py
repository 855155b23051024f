import struct
from contextlib import closing

from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboardX.proto.event_pb2 import Event
from tensorboardX.record_writer import masked_crc32c

from snn_jax.runtime.scalars import Scalars


def events(data):
    while data:
        size, size_check = struct.unpack_from("<QI", data)
        event, event_check = struct.unpack_from(f"<{size}sI", data, 12)
        assert (size_check, event_check) == (masked_crc32c(data[:8]), masked_crc32c(event))
        yield Event.FromString(event)
        data = data[size + 16 :]


def test_another_library_reads_each_scalar_as_soon_as_it_is_written(tmp_path):
    with closing(Scalars(tmp_path)) as scalars:
        scalars.write(0, validation_accuracy=0.25)
        scalars.write(100_000, loss=1.5)
        header, *rest = events(next(tmp_path.glob("events.out.tfevents.*")).read_bytes())
    assert header.file_version == "brain.Event:2"
    assert header.wall_time > 1e9
    found = [(event.step, x.tag, x.simple_value) for event in rest for x in event.summary.value]
    assert found == [(0, "validation_accuracy", 0.25), (100_000, "loss", 1.5)]


def test_a_resumed_run_has_one_value_for_each_step(tmp_path):
    for attempt, steps in enumerate([(10, 20, 300), (20, 30, 40), (40, 50)]):
        with closing(Scalars(tmp_path)) as scalars:
            for step in steps:
                scalars.write(step, loss=attempt)
    curve = EventAccumulator(str(tmp_path)).Reload().Tensors("loss")
    found = [(event.step, event.tensor_proto.float_val[0]) for event in curve]
    assert found == [(10, 0), (20, 1), (30, 1), (40, 2), (50, 2)]
