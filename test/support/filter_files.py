"""The bytes of a filter file, and edited copies of them."""

import io
import json

import numpy as np
from helpers import DISC, RING

import sfr_ros
from sfr_ros.estimator.filter import encode_filter

FIR = sfr_ros.design(RING, DISC, budget=30, horizon=-2)
CONTENT = encode_filter(FIR)


def edited(header=None, **arrays):
    content = dict(np.load(io.BytesIO(CONTENT), allow_pickle=False))
    text = json.dumps({**json.loads(content["header"].tobytes()), **(header or {})})
    stream = io.BytesIO()
    np.savez(stream, **{**content, "header": np.frombuffer(text.encode(), "u1"), **arrays})
    return stream.getvalue()
