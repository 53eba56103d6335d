import threading
from concurrent.futures import ThreadPoolExecutor

from lidartools.runtime.once import computed_once


class Block:
    def __init__(self, work):
        self.work = work

    @computed_once
    def value(self):
        return self.work()


def test_a_value_is_computed_once_for_each_object():
    numbers = iter([7, 8])
    one, other = Block(numbers.__next__), Block(numbers.__next__)
    assert [one.value, other.value, one.value, other.value] == [7, 8, 7, 8]


def test_two_threads_compute_their_own_values_at_the_same_time():
    both_inside = threading.Barrier(2, timeout=30)
    with ThreadPoolExecutor(2) as pool:
        arrivals = pool.map(lambda block: block.value, [Block(both_inside.wait) for _ in "ab"])
        assert sorted(arrivals) == [0, 1]
