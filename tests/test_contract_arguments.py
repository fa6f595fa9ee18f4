"""Arguments are checked alike in constructors, in assignments and in functions, and an assignment is never ignored."""

import inspect
import json
from functools import partial

import numpy as np
import pytest
import torch
from kit import CORPUS, ONES, WIDTH, assert_close, run, seeded, steady
from layers import collected
from zoo import CASES

import torchnorm as tn

CHANGES = collected("CHANGES")
FUNCTIONS = collected("FUNCTIONS")
FIXED = {
    "num_features",
    "learnable",
    "length",
    "odd",
    "even",
    "effective_bins",
    "num_components",
    "num_mixtures",
    "filterbank",
}
ONLY_WITH = {
    (tn.KaldiFrontEnd, "num_ceps"): {"kind": "mfcc"},
    (tn.KaldiFrontEnd, "cepstral_lifter"): {"kind": "mfcc"},
    (tn.Channel, "impulse_response"): {"kind": "telephone"},
}
"""Arguments that are refused beside the usual ones, which would keep them from having any effect."""
ARGUMENTS = [(kind, argument) for kind, (_, _, changes) in CHANGES.items() for argument in changes]
every_argument = pytest.mark.parametrize(
    ("kind", "argument"), ARGUMENTS, ids=lambda value: getattr(value, "__name__", value)
)


def test_every_argument_of_every_layer_is_listed():
    assert {type(case.construct()) for case in CASES.values()} - {tn.Sequential, tn.OneOf} <= set(CHANGES)
    for kind, (_, _, changes) in CHANGES.items():
        assert set(changes) == set(inspect.signature(kind).parameters)


def output(layer, case):
    if case.fit:
        case.fit(layer, CORPUS)
    torch.manual_seed(0)
    return run(layer, case.input(2, 40), case.lengths([40, 30]))


@every_argument
def test_an_argument_set_later_takes_effect_or_raises(kind, argument):
    name, arguments, changes = CHANGES[kind]
    arguments = arguments | ONLY_WITH.get((kind, argument), {})
    value = changes[argument] if changes[argument] is seeded else lambda: changes[argument]
    layer = kind(**arguments)
    before = output(layer, CASES[name])
    if argument in FIXED:
        with pytest.raises(AttributeError, match=f"{argument} cannot be changed"):
            setattr(layer, argument, value())
        assert torch.equal(output(layer, CASES[name]), before)
        return
    setattr(layer, argument, value())
    fresh = kind(**arguments | {argument: value()})
    assert torch.equal(output(layer, CASES[name]), output(fresh, CASES[name]))
    assert (layer.extra_repr(), layer.lookahead) == (fresh.extra_repr(), fresh.lookahead)


@every_argument
def test_a_bad_value_is_refused_in_an_assignment_too(kind, argument):
    name, arguments, _ = CHANGES[kind]
    with pytest.raises((TypeError, ValueError)):
        kind(**arguments | {argument: {"no": 1}})
    layer = kind(**arguments)
    before = output(layer, CASES[name])
    with pytest.raises((TypeError, ValueError, AttributeError)):
        setattr(layer, argument, {"no": 1})
    assert torch.equal(output(layer, CASES[name]), before)


def other_spellings(value):
    """As NumPy, PyTorch and arithmetic give the same value."""
    if isinstance(value, torch.Tensor):
        return [value.numpy()[::-1].copy()[::-1]]
    if isinstance(value, (list, tuple)):
        return [[clip.numpy() for clip in value]] if isinstance(value[0], torch.Tensor) else [np.array(value)]
    if type(value) in (int, float):
        return [float(value), np.array(value), np.array(value)[()], torch.tensor(np.array(value))]
    return []


@pytest.mark.parametrize("kind", CHANGES)
def test_arrays_and_whole_floats_are_the_same_arguments(kind):
    name, arguments, changes = CHANGES[kind]
    function, needed = FUNCTIONS.get(kind, (None, {}))
    parameters = inspect.signature(function).parameters if function else {}
    x = CASES[name].input(2, 40)
    for argument, value in (needed | changes).items():
        for spelling in other_spellings(value):
            if argument in FIXED - {"odd", "even"}:  # another width does not fit the input
                assert repr(kind(**arguments | {argument: spelling})) == repr(kind(**arguments | {argument: value}))
            elif argument in changes:
                others = arguments | ONLY_WITH.get((kind, argument), {})
                layers = [kind(**others | {argument: each}) for each in (spelling, value)]
                assert_close(*(output(layer, CASES[name]) for layer in layers), 1e-6)
            if argument in parameters and not (argument in changes and argument in needed):
                calls = [partial(function, **needed | {argument: each}) for each in (spelling, value)]
                assert_close(*(run(call, x) for call in calls), 1e-5)


def test_what_stored_state_depends_on_cannot_be_changed_under_it():
    for name, argument in (("rasta_learnable", "pole"), ("subtraction_learnable", "alpha"), ("front_end_pca", "warp")):
        with pytest.raises(AttributeError, match=f"{argument} cannot be changed"):
            setattr(CASES[name].build(), argument, 0.9)
    with pytest.raises(AttributeError, match="mean_dims cannot be changed"):
        tn.OnlineCMVN(3).mean_dims = 2
    with pytest.raises(AttributeError, match="frame_shift cannot be changed"):
        tn.FrontEnd().frame_shift = 80
    with pytest.raises(AttributeError, match="kind cannot be changed"):
        tn.compat.Julius("", "MFCC", 12).kind = "FBANK"
    estimator = CASES["mmse"].build()
    estimator.criterion = "power"
    with pytest.raises(RuntimeError, match="not fitted"):
        estimator(ONES[None])


def test_a_subclass_may_set_attributes_before_it_calls_the_constructor():
    class Named(tn.LogMel):
        def __init__(self):
            self.title = "mine"
            super().__init__(n_mels=40)

    assert (Named().title, Named().num_features) == ("mine", 40)


def test_a_constant_that_is_changed_in_place_takes_effect():
    layer, x = tn.SpectralSubtraction(1.0, noise=[3.0]), torch.tensor([[5.0]])
    assert_close(layer(x), [[4]], 1e-7)
    layer.noise.fill_(4)
    assert_close(layer(x), [[3]], 1e-7)


BAD_VALUES = ["false", -1, 2.5, float("nan"), torch.full((WIDTH,), torch.nan), -ONES]


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_a_function_refuses_what_its_layer_refuses(kind):
    function, needed = FUNCTIONS[kind]
    name, arguments, changes = CHANGES[kind]
    x = CASES[name].input(2, 40)
    function(x, **needed)
    for argument in list(inspect.signature(function).parameters)[2:]:
        with pytest.raises((TypeError, ValueError), match=argument):
            function(x, **needed | {argument: "false"})
        for value in BAD_VALUES if argument in changes else ():
            try:
                kind(**arguments | {argument: value})
            except (TypeError, ValueError, OSError):
                with pytest.raises((TypeError, ValueError), match=argument):
                    function(x, **needed | {argument: value})


@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith(("add_noise", "reverb"))])
def test_a_written_configuration_and_the_state_dict_give_the_layer_back(name, tmp_path):
    layer, x = CASES[name].build(), CASES[name].input(2, 30)
    for parameter in layer.parameters():
        parameter.data += 30  # as far as training can take it
    tn.io.save_config(tmp_path / "layer.yaml", layer)
    for config in (tmp_path / "layer.yaml", json.loads(json.dumps(tn.io.to_config(layer)))):
        rebuilt = tn.io.load_config(config)
        rebuilt.load_state_dict(layer.state_dict())
        assert torch.equal(run(steady(rebuilt), x), run(steady(layer), x))


def test_what_a_configuration_cannot_hold_is_refused(tmp_path):
    for layer, message in ((tn.AddNoise(ONES), "AddNoise"), (tn.LogMel(normalize=torch.nn.Linear(80, 2)), "Linear")):
        with pytest.raises(ValueError, match=message):
            tn.io.save_config(tmp_path / "layer.yaml", layer)
    assert not list(tmp_path.iterdir())
