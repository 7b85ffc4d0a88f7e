import socket

import numpy as np
import pytest

from wdcmm_dask.engine.lines import Line


def patient():
    pass


@pytest.fixture
def ends():
    return map(Line, socket.socketpair())


def test_arrays_of_any_size_arrive_whole_and_writable(ends):
    near, far = ends
    far.serve(lambda factor, arrays: [factor(each) for each in arrays])
    near.receive(patient)
    arrays = [np.arange(size).reshape(-1, 2).T for size in (0, 10, 5000, 2_000_000)]
    near.send((lambda each: 2 * each, arrays), patient)
    for sent, back in zip(arrays, near.receive(patient), strict=True):
        np.testing.assert_array_equal(back, 2 * sent)
        assert back.flags.writeable


def test_a_wait_ends_when_the_check_raises_or_the_peer_hangs_up(ends):
    near, far = ends
    with pytest.raises(ZeroDivisionError):
        near.receive(lambda: 1 / 0)
    del far
    with pytest.raises(ConnectionResetError):
        near.receive(patient)
