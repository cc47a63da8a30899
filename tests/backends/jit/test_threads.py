"""The kernels among threads, forks and signals."""

import threading

import pytest
import torch
from cases import assert_same, stream
from processes import python

from torchrls import RLS
from torchrls.backends.jit import threads


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_change_no_bit(two_threads, monkeypatch, openmp):
    if not openmp:
        monkeypatch.setattr(threads, "_openmp", lambda: (None, 0))
    x, y = stream(20, 1003, 3)
    fleets = [RLS(3, batch_shape=(1003,)) for _ in range(3)]
    errors = {}
    callers = [threading.Thread(target=lambda i=i: errors.update({i: fleets[i].run(x, y).error})) for i in range(2)]
    for caller in callers:
        caller.start()
    for caller in callers:
        caller.join()
    torch.set_num_threads(1)
    expected = fleets[2].run(x, y).error
    for i in range(2):
        assert torch.equal(errors[i], expected)
        assert_same(fleets[i].state_dict(), fleets[2].state_dict())


def test_import_is_light_and_forked_workers_and_ctrl_c_work():
    python("""
        import os, signal, sys, threading, time, torch, torchrls
        assert not {"llvmlite", "scipy", "lightning", "pytorch_lightning", "torch._dynamo"} & set(sys.modules)
        from cases import stream

        torch.set_num_threads(2)
        x, y = stream(20, 1003, 3)

        def fit(_=None):
            est = torchrls.RLS(3, batch_shape=(1003,))
            est.run(x, y)
            return est.theta

        expected = fit()
        loader = torch.utils.data.DataLoader([0, 1], num_workers=2, collate_fn=fit, multiprocessing_context="fork")
        assert [torch.equal(theta, expected) for theta in loader] == [True, True] and torch.get_num_threads() == 2

        for backend in ("kernel", "blocked", "torch"):
            est, again = (torchrls.RLS(3, batch_shape=(1003,), backend=backend) for _ in range(2))

            def interrupt():
                while not est.steps.any():
                    time.sleep(0.01)
                os.kill(os.getpid(), signal.SIGINT)

            signal.signal(signal.SIGINT, signal.default_int_handler)
            threading.Thread(target=interrupt).start()
            rows, targets = x[0].expand(200_000, -1, -1), y[0].expand(200_000, -1)
            try:
                est.run(rows, targets)
            except KeyboardInterrupt:
                pass
            done = int(est.steps[0])
            again.run(rows[:done], targets[:done])
            assert 0 < done < 200_000 and (est.steps == done).all() and torch.equal(est.P, again.P)
    """)


def test_a_first_import_in_the_child_of_a_parent_that_used_openmp():
    python("""
        import os, signal, torch
        torch.set_num_threads(2)
        x = torch.randn(20, 40_000, 3, dtype=torch.float64)
        y = x.sum(-1)
        if (child := os.fork()) == 0:
            signal.alarm(120)
            import torchrls
            est = torchrls.RLS(3, batch_shape=(40_000,))
            est.run(x, y)
            os._exit(int(not abs(est.theta.numpy() - 1).max() < 1e-3))
        assert os.waitpid(child, 0)[1] == 0
    """)


def test_a_fork_while_another_thread_compiles(tmp_path):
    python(
        """
        import os, signal, threading, time, torchrls
        from torchrls.backends.jit import compiler

        begun, written = threading.Event(), compiler._written
        compiler._written = lambda *recipe: (begun.set(), time.sleep(0.3), written(*recipe))[-1]
        threading.Thread(target=lambda: torchrls.RLS(2).update([1.0, 2.0], 1.0)).start()
        begun.wait()
        if (child := os.fork()) == 0:
            signal.alarm(120)
            est = torchrls.RLS(1, P0=0.1)
            est.update([1.0], 1.0)
            os._exit(int(not abs(est.theta - 1 / 11) < 1e-12))
        assert os.waitpid(child, 0)[1] == 0
        """,
        TORCHRLS_CACHE_DIR=str(tmp_path),
    )


def test_a_thread_that_outlives_the_main_one_without_openmp():
    printed = python("""
        import threading, torch, torchrls
        from cases import randn
        from torchrls.backends.jit import threads

        def fit():
            threading.main_thread().join()
            torch.set_num_threads(2)
            x, est = randn(20, 1003, 3), torchrls.RLS(3, batch_shape=(1003,))
            est.run(x, x.sum(-1))
            print(float((est.theta - 1).abs().max()))

        threads._openmp = lambda: (None, 0)
        threading.Thread(target=fit).start()
    """)
    assert float(printed) < 1e-3
