"""TensorBoard's event files.

They are written here and not by `SummaryWriter`, whose background thread would hide its cost
from the dashboard's budget and its errors from the caller.
"""

import io
import struct
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np


def scalar_tag(name: str) -> str:
    """`name` without round brackets: a custom chart draws nothing for a tag that has them."""
    return name.replace("(", "[").replace(")", "]")


class EventFile:
    """A new file in `folder`, which voids what earlier ones hold from step `start` on.

    Nothing is written until `flush`, and the file is not held open.
    """

    def __init__(self, folder: Path, start: int) -> None:
        from tensorboard.compat.proto.event_pb2 import Event, SessionLog
        from tensorboard.summary.writer.record_writer import RecordWriter

        self._event, self._buffer = Event, io.BytesIO()
        self._records = RecordWriter(self._buffer)
        folder.mkdir(parents=True, exist_ok=True)
        # Files are read in order of name, and the clocks of a cluster's nodes may disagree.
        earlier = len(list(folder.glob("events.out.tfevents.*")))
        self._path = folder / f"events.out.tfevents.{earlier:06d}.{int(time.time())}"
        self._add(0, file_version="brain.Event:2")
        self._add(start, session_log={"status": SessionLog.START})

    def scalars(self, step: int, values: Mapping[str, float], when: float | None = None) -> None:
        entries = [{"tag": scalar_tag(tag), "simple_value": x} for tag, x in values.items()]
        self._add(step, when, summary={"value": entries})

    def histogram(self, step: int, tag: str, mass: np.ndarray, edges: np.ndarray) -> None:
        # A bucket is given by its right edge, so an empty one marks where the first begins.
        buckets = {"bucket_limit": edges.tolist(), "bucket": [0.0, *mass.tolist()]}
        histogram = {"min": edges[0], "max": edges[-1], "num": mass.sum(), **buckets}
        self._add(step, summary={"value": [{"tag": tag, "histo": histogram}]})

    def image(self, step: int, tag: str, png: bytes) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = {"width": width, "height": height, "encoded_image_string": png}
        self._add(step, summary={"value": [{"tag": tag, "image": image}]})

    def string(self, step: int, tag: str, plugin: str, content: bytes) -> None:
        value = {
            "tag": tag,
            "metadata": {"plugin_data": {"plugin_name": plugin}},
            "tensor": {"dtype": "DT_STRING", "string_val": [content], "tensor_shape": {}},
        }
        self._add(step, summary={"value": [value]})

    def flush(self) -> None:
        records = self._buffer.getvalue()
        self._buffer.seek(0)
        self._buffer.truncate()
        with self._path.open("ab") as file:
            file.write(records)

    def _add(self, step: int, when: float | None = None, **content: Any) -> None:
        data = self._event(wall_time=when or time.time(), step=step, **content).SerializeToString()
        self._records.write(data)
