"""A class declares what it saves and from which format, and the codec needs to know nothing else."""

import json

import numpy as np
import pytest

import bayes_dlm as dlm
from bayes_dlm.components import savable
from bayes_dlm.components.component import Block, Component
from bayes_dlm.components.savable import Saves, oldest_format
from bayes_dlm.storage import codec, files


def alternating(module, saves):
    class Alternating(Component):
        __module__ = module
        default_name = "alternating"
        _saves = saves

        def __init__(self, *, sigma=None, name=None, **settings):
            self._build(name, settings, sigma, None)

        def _block(self, data):
            return Block(F=np.ones(1), G=-np.eye(1), entries=[self._noise_on(0)])

    return Alternating


@pytest.fixture(autouse=True)
def forget_new_classes(monkeypatch):
    monkeypatch.setattr(savable, "_KNOWN", list(savable._KNOWN))


def test_a_new_component_needs_only_its_declaration():
    kind = alternating("bayes_dlm.components.new", Saves(8, "size", phase=9))
    for settings, version in [({"size": 1}, 8), ({"size": 1, "phase": 2}, 9)]:
        model = dlm.DLM(dlm.Level() + kind(sigma=2, **settings))
        assert codec.decode(json.loads(json.dumps(codec.encode(model, []))), [], None) == model
        assert oldest_format(model) == version
    with pytest.raises(TypeError, match="no place for colour"):
        codec.encode(kind(colour=1), [])


def test_a_class_from_outside_the_package_is_neither_saved_nor_built():
    with pytest.raises(TypeError, match="cannot be saved"):
        codec.encode(alternating(__name__, Saves(1))(), [])
    for name in ("Alternating", "Component", "Components", "Savable"):
        with pytest.raises(KeyError, match=name):
            codec.decode({"type": name, "fields": {}}, [], None)


def test_no_class_needs_a_format_that_the_package_cannot_read():
    assert max(kind._saves.format_of(*kind._saves.formats) for kind in savable._KNOWN) <= files.FORMAT


@pytest.mark.parametrize(
    ("version", "model"),
    [
        (1, dlm.DLM(dlm.Trend() + dlm.Seasonal(4), interventions=[dlm.Intervention(2, shift=1)])),
        (1, dlm.DGLM(dlm.Level())),
        (3, dlm.DLM(dlm.Seasonal("week"))),
        (3, dlm.DLM(dlm.Level(), weights="n")),
        (4, dlm.DLM(dlm.Level(dof=4))),
        (4, dlm.DLM(dlm.Trend(drift=True))),
        (4, dlm.DGLM(dlm.Level(), "negative_binomial")),
        (5, dlm.DLM(dlm.Regression("x", prior=dlm.Prior("Normal", mu=0, sigma=1)))),
        (7, dlm.DLM(dlm.Level(), transform="logit")),
        (7, dlm.DLM(dlm.Level(), interventions=[dlm.Intervention(2, variance=1, units="y")])),
    ],
)
def test_a_model_gets_the_oldest_format_that_holds_it(version, model):
    assert oldest_format(model) == version
