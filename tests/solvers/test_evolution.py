"""Telling one g from another."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest

import bayes_dlm as dlm
from bayes_dlm import DGLM, NonLinear, NormalStart

COUNTS = pd.DataFrame({"a": [3, 5, 4, 6, 2, 4]})


def model_of(g):
    return DGLM(NonLinear(g, [1], discount=0.9), start=NormalStart(1, 1))


def shrinking(rate):
    return model_of(lambda state, x: [rate * state[0]])


def engine(model):
    return model._join(COUNTS, None, None).solver.objective.engine


def test_a_folder_resumes_only_the_same_g(tmp_path):
    def status(model):
        return dlm.fit_many(model, COUNTS, folder=tmp_path, draws=2, workers=1).status["status"].item()

    assert [status(shrinking(rate)) for rate in (0.9, 0.5, 0.9)] == ["fitted", "fitted", "resumed"]


def test_the_copies_that_reach_a_worker_share_their_compiled_code():
    first, second = (engine(cloudpickle.loads(cloudpickle.dumps(shrinking(0.9)))) for _ in range(2))
    assert first == second and hash(first) == hash(second)
    assert first.address() == second.address()


def test_a_value_that_g_reads_counts_for_a_new_component_and_not_for_one_in_use():
    rates = [0.9]

    def g(state, x):
        return [rates[0] * state[0]]

    used = model_of(g)
    before = used.loglik(COUNTS)
    rates[0] = 0.5
    assert model_of(g).loglik(COUNTS) == shrinking(0.5).loglik(COUNTS) != before
    assert used.loglik(COUNTS) == before


def test_different_functions_are_told_apart():
    def one_changed(value):
        weights = np.ones(2000)
        weights[1000] = value
        return lambda s, x: [(s[0] * weights).sum()]

    def iterated(rate):
        return lambda s, x: pytensor.scan(lambda v: rate * v, outputs_info=s, n_steps=2, return_updates=False)[-1]

    functions = [
        lambda s, x: pt.exp(s),
        lambda s, x: pt.tanh(s),
        lambda s, x: s - 2,
        lambda s, x: 2 - s,
        lambda s, x: s - (2 + 1e-15),
        lambda s, x: (s[:, None] * np.arange(2)).sum(axis=0)[:1],
        lambda s, x: (s[:, None] * np.arange(2)).sum(axis=0)[1:],
        lambda s, x: (s[:, None] * np.arange(2)).sum(axis=1)[:1],
        *map(one_changed, (2, 3)),
        *map(iterated, (0.5, 0.6)),
    ]
    first, again = ([engine(model_of(g)) for g in functions] for _ in range(2))
    assert len(set(first)) == len(functions) and first == again


def test_another_process_gives_g_the_same_digest():
    g = "lambda s, x: pt.exp(-0.1 * s[::-1]).sum(keepdims=True) / s.max()"
    code = f"import pytensor.tensor as pt, bayes_dlm as dlm; print(dlm.NonLinear({g}, [1]).settings['g'].digest)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.strip() == NonLinear(eval(g), [1]).settings["g"].digest


def test_g_keeps_double_precision_under_float32():
    with pytensor.config.change_flags(floatX="float32"):
        single = engine(shrinking(0.9))
    assert single == engine(shrinking(0.9))


def test_a_g_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match=r"each of its 1 states.*\(2,\)"):
        model_of(lambda state, x: [state[0], state[0]]).filter(COUNTS)
