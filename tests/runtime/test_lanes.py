import contextlib
import logging
import signal
import threading
import time

import pytest

from lidartools.runtime.lanes import side_by_side, wait_for
from lidartools.runtime.parallel import ordered_map

log = logging.getLogger("lidartools.test")


def test_results_and_messages_keep_their_order_when_tasks_end_in_reverse(caplog):
    ended = [threading.Event() for _ in range(5)]
    ended[4].set()

    def task(number, share):
        assert ended[number + 1].wait(60)
        list(ordered_map(log.warning, [f"task {number}"], threads=2))
        ended[number].set()
        return number

    for result in side_by_side(task, [(number, 0.25) for number in range(4)]):
        log.warning("result %d", result)
    assert caplog.messages == [f"{what} {n}" for n in range(4) for what in ("task", "result")]


def test_tasks_start_only_while_their_shares_fit():
    shares, used = [0.5, 0.25, 0.25, 0.5, 1, 0.75, 0.5], []
    least_used = [0, 0, 0, 1, 4, 5, 6]
    for seen in side_by_side(lambda *_: len(used), enumerate(shares)):
        used.append(seen)
    assert all(seen >= least for seen, least in zip(used, least_used, strict=True))


@pytest.mark.parametrize(("keep", "messages"), [(False, []), (True, ["ahead"])])
def test_closing_stops_the_tasks_that_ran_ahead(keep, messages, caplog):
    started, ended = threading.Event(), threading.Event()

    def task(number, share):
        if number == 0:
            return started.wait(60)
        with contextlib.ExitStack() as stack:
            stack.callback(ended.set)
            log.warning("ahead")
            started.set()
            wait_for(threading.Event())

    with contextlib.closing(side_by_side(task, [(0, 0.5), (1, 0.5)], keep)) as results:
        assert next(results)
    assert ended.is_set() and caplog.messages == messages


def test_a_signal_that_reaches_a_lane_stops_the_caller():
    def task(number, share):
        time.sleep(0.05)  # so that the caller is already waiting
        signal.pthread_kill(threading.get_ident(), signal.SIGUSR1)
        wait_for(threading.Event())

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            list(side_by_side(task, [(0, 0.5)]))
    finally:
        signal.signal(signal.SIGUSR1, before)
