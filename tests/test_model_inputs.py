"""``io.model_inputs``, against the models' own extractors on the same batch."""

import copy
import pickle

import pytest
import torch
from extractors import CHANGED, ROWS, SPEECH, TOLERANCE, called, every_extractor, padded, saved, written
from kit import DATA, assert_close
from torch._subclasses.fake_tensor import FakeTensorMode

import torchnorm as tn
from torchnorm.io import model_inputs

WITH_FEATURES = [name for name in CHANGED if name not in ("OmniASR", "SpeechT5", "Wav2Vec2")]
LONGEST = {"AST": 164239, "Clvp": 132300, "CohereAsr": 560000, "Dots3Note": 960000}
LONGEST |= dict.fromkeys(("Gemma3nAudio", "Gemma4Audio", "MossTranscribeDiarize", "Qwen3ASR", "Whisper"), 480000)


def by_transformers(extractor, name, rows):
    if name == "Wav2Vec2" and not extractor.return_attention_mask:  # in a batch it would normalize the padding too
        return extractor.pad([{"input_values": called(extractor, [row]).input_values[0]} for row in rows])
    found = called(extractor, rows)
    if name == "Phi4Multimodal":  # it means to zero the frames after each row, and misses one or two
        x = found["audio_input_features"]
        x *= found["audio_attention_mask"][:, :: extractor.audio_feat_stride, None]
    return found


@every_extractor
@pytest.mark.parametrize("longest", [15999, 15840])  # an odd number of whole steps makes some add a frame
def test_it_gives_the_extractors_dict(tmp_path, name, options, longest):
    rows = [ROWS[0], ROWS[1][:longest], ROWS[2]]
    expected = by_transformers(saved(tmp_path, name, **options), name, rows)
    found = model_inputs(tmp_path)(*padded(rows))
    assert set(found) == set(expected)
    for key, value in expected.items():
        if not isinstance(value, torch.Tensor):
            assert (found[key].tolist() if key == "audio_embed_sizes" else found[key]) == value
        elif value.is_floating_point():
            assert found[key].dtype == value.dtype
            assert_close(found[key], value, TOLERANCE)
        else:
            torch.testing.assert_close(found[key], value)


def features_in(inputs):
    return next(iter(inputs.values()))


@pytest.mark.parametrize("name", WITH_FEATURES)
def test_masks_change_only_the_speech_and_only_in_training(tmp_path, name):
    written(tmp_path, name)
    everything = tn.SpecAugment(0, time_masks=1, time_width=(999, 999), time_share=1, time_warp=0, fill=77)
    inputs = model_inputs(tmp_path, masks=everything)
    masked, plain = (features_in(each(*padded(ROWS))) for each in (inputs, model_inputs(tmp_path)))
    assert torch.equal(masked[masked != 77], plain[masked != 77])
    shares = (masked == 77).flatten(1).sum(1) / (masked[1] == 77).sum()
    assert (shares - torch.tensor([len(row) / len(ROWS[1]) for row in ROWS])).abs().max() < 0.06
    assert torch.equal(features_in(torch.nn.ModuleList([inputs]).eval()[0](*padded(ROWS))), plain)


def test_masks_are_drawn_before_the_frames_are_stacked(tmp_path):
    masks = tn.SpecAugment(1, (5, 5), time_masks=0, time_warp=0, fill=77)
    x = model_inputs(written(tmp_path, "SeamlessM4T"), masks=masks)(ROWS[1])["input_features"][0]
    first, second = (x == 77).all(0).split(80)
    assert first.sum() == 5 and torch.equal(first, second)


@pytest.mark.parametrize("name", ["Whisper", "GraniteSpeech", "Parakeet", "SpeechT5"])
def test_the_masks_follow_a_change_of_speed(tmp_path, name):
    extractor = saved(tmp_path, name)
    augment = tn.SpeedPerturb([0.8])
    x, lengths = augment(*padded(ROWS))
    expected = called(extractor, [row[:length] for row, length in zip(x, lengths, strict=True)])
    for key, value in model_inputs(tmp_path, augment=augment)(*padded(ROWS)).items():
        assert_close(value, expected[key], TOLERANCE)


@pytest.mark.parametrize("name", LONGEST)
def test_audio_that_is_too_long_is_never_cut(tmp_path, name):
    inputs = model_inputs(written(tmp_path, name), augment=tn.SpeedPerturb([0.9]))
    longest = LONGEST[name]
    x = SPEECH.repeat(longest // len(SPEECH) + 1)[None]
    with pytest.raises(ValueError, match=f"more than the {longest} that the model takes.*slower speed"):
        inputs(x, [longest - 100])
    inputs.eval()
    assert torch.equal(features_in(inputs(x, [longest])), features_in(inputs(x[:, :longest])))
    with pytest.raises(ValueError, match=f"a row has {longest + 1} samples"):
        inputs(x, [longest + 1])


def test_what_does_not_fit_the_model_is_refused(tmp_path):
    with pytest.raises(ValueError, match="16000 Hz, but LogMel has 22050 Hz"):
        model_inputs(written(tmp_path, "Clvp"), augment=tn.ColoredNoise())
    assert model_inputs(tmp_path, augment=tn.Resample(16000, 22050)).sample_rate == pytest.approx(16000)
    with pytest.raises(ValueError, match="LogMel takes waveforms"):
        model_inputs(tmp_path, augment=tn.Sequential(tn.Gain(), tn.LogMel(22050)))
    with pytest.raises(ValueError, match="SpecAugment takes features"):
        model_inputs(tmp_path, augment=tn.SpecAugment())
    with pytest.raises(ValueError, match="Gain takes waveforms"):
        model_inputs(tmp_path, masks=tn.Gain())
    with pytest.raises(ValueError, match="masks must keep the shape"):
        model_inputs(tmp_path, masks=tn.Deltas())(ROWS[0])
    with pytest.raises(TypeError, match="augment must be an nn"):
        model_inputs(tmp_path, augment=[tn.Gain()])
    with pytest.raises(ValueError, match="this model takes waveforms"):
        model_inputs(written(tmp_path, "Wav2Vec2"), masks=tn.SpecAugment())


def test_another_toolkits_model_gets_features_and_lengths():
    path = DATA / "toolkits" / "funasr_stacked.yaml"
    found = model_inputs(path).eval()(*padded(ROWS))
    x, lengths = tn.io.load_config(path)(*padded(ROWS))
    assert list(found) == ["features", "lengths"]
    assert torch.equal(found["features"], x) and torch.equal(found["lengths"], lengths)


@pytest.mark.parametrize("name", CHANGED)
def test_as_a_part_of_a_model(tmp_path, name):
    """It adds nothing to a checkpoint, can be copied, takes int16 and very short rows, and passes a gradient back."""
    inputs = model_inputs(written(tmp_path, name))
    assert not inputs.state_dict()
    samples = (32768 * torch.stack([ROWS[0], ROWS[0]])).to(torch.int16)
    x = (samples / 32768).requires_grad_()
    y = features_in(inputs(x, [len(ROWS[0]), 0]))
    for other in (copy.deepcopy(inputs), pickle.loads(pickle.dumps(inputs))):
        assert_close(features_in(other(samples, [len(ROWS[0]), 0])), y, TOLERANCE)
    [gradient] = torch.autograd.grad(y.sin().sum(), x)
    assert gradient.isfinite().all() and gradient[0].any() and not gradient[1].any()
    assert features_in(inputs(samples[:, :30])).isfinite().all()


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="needs a CUDA build of PyTorch")
@pytest.mark.parametrize("name", CHANGED)
def test_on_fake_cuda_all_stays_on_the_device(tmp_path, name):
    """Fake tensors have no values, so reading one would raise."""
    masks = tn.SpecAugment() if name in WITH_FEATURES else None
    inputs = model_inputs(written(tmp_path, name), augment=tn.SpeedPerturb(), masks=masks)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        found = inputs(torch.empty(2, 470000, device="cuda"), torch.empty(2, dtype=torch.int64, device="cuda"))
    assert all(value.is_cuda for value in found.values() if isinstance(value, torch.Tensor))


@pytest.mark.parametrize("name", ["Whisper", "AST", "CohereAsr", "GraniteSpeech5", "SeamlessM4T", "Wav2Vec2"])
def test_it_compiles_as_one_graph(tmp_path, name):
    torch._dynamo.reset()
    masks = tn.SpecAugment() if name in WITH_FEATURES else None
    inputs = model_inputs(written(tmp_path, name), augment=tn.Gain(), masks=masks)
    x, lengths = padded(ROWS)
    results = []
    for each in (inputs, torch.compile(inputs, backend="eager", fullgraph=True)):
        torch.manual_seed(0)
        results.append(each(x, torch.tensor(lengths)))
    torch.testing.assert_close(*results, rtol=0, atol=TOLERANCE)
