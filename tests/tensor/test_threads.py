import threading
import time

import pytest

from mpsltpq.tensor.threads import sharing_work, using_cores


def test_each_item_is_worked_once_and_on_all_cores():
    done, together = [], threading.Barrier(3, timeout=60)

    def work(item):
        if item < 3:
            together.wait()
        done.append(item)

    with using_cores(3), sharing_work() as share:
        share(work, range(200))
        assert sorted(done) == list(range(200))


@pytest.mark.parametrize("in_caller", [True, False])
def test_a_failure_on_any_thread_is_raised_and_stops_the_rest(in_caller):
    done = []

    def work(item):
        if (threading.current_thread() is caller) == in_caller:
            raise ZeroDivisionError
        time.sleep(0.01)
        done.append(item)

    caller = threading.current_thread()
    with pytest.raises(ZeroDivisionError), using_cores(2), sharing_work() as share:
        share(work, range(3000))
    assert len(done) < 2000
