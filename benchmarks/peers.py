"""What a user would run instead: other libraries, or the direct way in PyTorch. Any of the libraries may be missing."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.signal
import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from torchnorm import FrontEnd

Function = Callable[[Tensor], Tensor]
_RASTA_TAPS = [0.2, 0.1, 0.0, -0.1, -0.2]


def speechbrain_cmvn(lengths: Tensor, size: int) -> Function:
    from speechbrain.processing.features import InputNormalization

    layer = InputNormalization(norm_type="sentence")
    shares = lengths / size
    return lambda x: layer(x, shares[: len(x)].to(x.device))


def torchaudio_sliding(x: Tensor) -> Tensor:
    import torchaudio

    return torchaudio.functional.sliding_window_cmn(x, 300, center=True, norm_vars=True)


def cumsum_map_cmn(x: Tensor, mean: Tensor) -> Tensor:
    return x - (100 * mean + x.cumsum(1)) / (100 + torch.arange(1, x.shape[1] + 1, device=x.device)[:, None])


def scipy_rasta(x: Tensor) -> Tensor:
    return torch.from_numpy(
        scipy.signal.lfilter(np.array(_RASTA_TAPS, "f4"), np.array([1, -0.94], "f4"), x.numpy(), axis=1)
    )


def torchaudio_rasta(x: Tensor) -> Tensor:
    import torchaudio

    return torchaudio.functional.lfilter(
        x.mT, x.new_tensor([1, -0.94, 0, 0, 0]), x.new_tensor(_RASTA_TAPS), clamp=False
    ).mT


def scipy_arma(x: Tensor) -> Tensor:
    """Its output comes two frames late."""
    return torch.from_numpy(
        scipy.signal.lfilter(np.array([1, 1, 1], "f4"), np.array([5, -1, -1], "f4"), x.numpy(), axis=1)
    )


def conv_filter(x: Tensor, taps: Tensor) -> Tensor:
    return conv1d(pad(x.mT, (taps.shape[1] // 2,) * 2, "replicate"), taps[:, None], groups=len(taps)).mT


def argsort_heq(x: Tensor) -> Tensor:
    """It ignores ties."""
    return torch.special.ndtri((x.argsort(1).argsort(1) + 0.5) / x.shape[1])


def direct_subtraction(x: Tensor) -> Tensor:
    return torch.maximum(x**2 - 2 * x[:, :28].mean(1, keepdim=True) ** 2, (0.5 * x) ** 2).sqrt()


def unfold_hocmn(x: Tensor, half: int = 43) -> Tensor:
    """HOCMN[1,3,100] with every segment held in memory."""
    mask = pad(x.new_ones(x.shape[1]), (half, half)).unfold(0, 2 * half + 1, 1)[:, None]
    count = mask.sum(-1, keepdim=True)

    def segments(x: Tensor) -> Tensor:
        return pad(x, (0, 0, half, half)).unfold(1, 2 * half + 1, 1)

    def mean(values: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True) / count

    s = segments(x)
    for _ in range(3):
        d = (s - mean(s)) * mask
        z = d * mean(d.square()).clamp_min(1e-10).rsqrt()
        c = z.square() - mask
        s = z - mean(z * c) / (3 * mean(c.square()).clamp_min(1e-10)) * c
    s = segments(s[..., half])
    d = (s - mean(s)) * mask
    peak = d.detach().abs().amax(-1, keepdim=True)
    log_moment = 50 * math.log(2) + math.lgamma(50.5) - math.log(math.pi) / 2
    return d[..., half] / (peak * mean((d / peak) ** 100) ** 0.01 * math.exp(-log_moment / 100))[..., 0]


def torchaudio_mfcc(device: torch.device) -> Function:
    import torchaudio

    framing = {"n_fft": 512, "win_length": 400, "hop_length": 160, "n_mels": 24, "center": False}
    return torchaudio.transforms.MFCC(16000, 13, log_mels=True, melkwargs=framing).to(device)


def kaldi_mfcc(front: FrontEnd) -> Function:
    """kaldi-native-fbank with HTK's settings. It takes one row at a time, on one thread."""
    import kaldi_native_fbank

    options = kaldi_native_fbank.MfccOptions()
    options.frame_opts.dither = 0
    options.frame_opts.window_type = "hamming"
    options.frame_opts.remove_dc_offset = False
    options.mel_opts.num_bins = front.num_channels
    options.mel_opts.low_freq = 0
    options.use_energy = False
    options.htk_compat = True
    return _row_by_row(lambda: kaldi_native_fbank.OnlineMfcc(options))


def _row_by_row(new_computer: Callable[[], Any]) -> Function:
    def one(row: Tensor) -> np.ndarray:
        computer = new_computer()
        computer.accept_waveform(16000, (row * 32768).tolist())
        computer.input_finished()
        return np.array([computer.get_frame(t) for t in range(computer.num_frames_ready)])

    return lambda x: torch.from_numpy(np.stack([one(row) for row in x]))


def direct_global_cmvn(x: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
    """It ignores padding."""
    return (x - mean) / deviation


def torchaudio_deltas(x: Tensor) -> Tensor:
    import torchaudio

    first = torchaudio.functional.compute_deltas(x.mT)
    return torch.cat([x, first.mT, torchaudio.functional.compute_deltas(first).mT], 2)


def torchaudio_kaldi_loop(x: Tensor) -> Tensor:
    import torchaudio

    return torch.stack([torchaudio.compliance.kaldi.fbank(row[None] * 32768, num_mel_bins=80) for row in x])


def lhotse_fbank(device: torch.device) -> Function:
    """Its batched layer, which is Lhotse's fastest way. It always mirrors the ends."""
    from lhotse.features.kaldi.layers import Wav2LogFilterBank

    layer = Wav2LogFilterBank(num_filters=80, high_freq=0).to(device)
    return lambda x: layer(x * 32768)


def _online_fbank() -> Any:
    import kaldi_native_fbank

    options = kaldi_native_fbank.FbankOptions()
    options.frame_opts.dither = 0
    options.mel_opts.num_bins = 80
    return kaldi_native_fbank.OnlineFbank(options)


def kaldi_fbank() -> Function:
    return _row_by_row(_online_fbank)


def kaldi_calls(chunk: Tensor) -> Callable[[], list[list[np.ndarray]]]:
    """Each call of the result gives every row's computer its chunk again, and takes the new frames."""
    samples = (chunk * 32768).numpy()
    computers = [_online_fbank() for _ in samples]

    def advance(computer: Any, row: np.ndarray) -> list[np.ndarray]:
        first = computer.num_frames_ready
        computer.accept_waveform(16000, row.tolist())
        frames = [computer.get_frame(t).copy() for t in range(first, computer.num_frames_ready)]
        computer.pop(len(frames))
        return frames

    return lambda: list(map(advance, computers, samples))


def transformers_whisper(device: torch.device) -> Function:
    """Only its batched PyTorch core: the padding and the conversions around that would cost it more."""
    from transformers import WhisperFeatureExtractor

    extractor = WhisperFeatureExtractor()
    return lambda x: torch.from_numpy(extractor._torch_extract_fbank_features(x.numpy(), str(device))).mT


def asrfront_whisper(x: Tensor, padded: bool = False) -> Any:
    """It is left in NumPy, with time last. For one row it has a quicker function."""
    from asrfront import whisper

    if len(x) == 1:
        return [whisper.log_mel(x.numpy()[0], pad_or_trim=padded)]
    return whisper.log_mel_batch(x.numpy(), pad_or_trim=padded, n_threads=torch.get_num_threads())


def asrfront_fbank(x: Tensor, frames: int = 1, stride: int = 1) -> Any:
    """Kaldi's filter bank with Hamming's window, stacked."""
    from asrfront import sensevoice

    if len(x) == 1 and frames == 1:
        return [sensevoice.fbank_raw(x.numpy()[0])]
    return sensevoice.fbank_batch(x.numpy(), lfr_m=frames, lfr_n=stride, n_threads=torch.get_num_threads())[0]


def auvux_log_mel(n_fft: int) -> Function:
    """The nearest that it has: no pre-emphasis, and decibels."""
    from auvux import dsp

    dsp.set_num_threads(torch.get_num_threads())
    return dsp.MelSpectrogram(sr=16000, n_fft=n_fft, win_length=400, hop_length=160, n_mels=80, output="db")


def torchaudio_mel_spectrogram(device: torch.device) -> Function:
    """It stops before the logarithm, so it does less than the layer that it is timed against."""
    import torchaudio

    return torchaudio.transforms.MelSpectrogram(
        16000, 400, hop_length=160, n_mels=80, norm="slaney", mel_scale="slaney"
    ).to(device)


def torchaudio_add_noise(noise: Tensor) -> Function:
    """Only the mixing: its stretches of noise are cut, and its SNRs drawn, beforehand."""
    import torchaudio

    snr = torch.linspace(0, 20, len(noise), device=noise.device)
    return lambda x: torchaudio.functional.add_noise(x, noise[: len(x), : x.shape[1]], snr[: len(x)])


def torchaudio_log_mel(device: torch.device, n_fft: int) -> Function:
    import torchaudio

    mel = torchaudio.transforms.MelSpectrogram(16000, n_fft, 400, 160, n_mels=80, norm="slaney", mel_scale="slaney")
    mel = mel.to(device)
    return lambda x: mel(x).clamp_min(1e-10).log()


def torchaudio_speed(device: torch.device) -> Function:
    """It has one speed for a whole batch."""
    import torchaudio

    speed = torchaudio.transforms.Speed(16000, 1.1).to(device)
    return lambda x: speed(x)[0]


def torchaudio_chain(longest: Tensor) -> Function:
    """The nearest to the README's chain. It ignores padding, and has no time warp."""
    import torchaudio

    speed = torchaudio_speed(longest.device)
    add_noise = torchaudio_add_noise(torch.randn_like(longest))
    log_mel = torchaudio_log_mel(longest.device, 512)
    masks = torchaudio.transforms.SpecAugment(2, 100, 2, 27, iid_masks=True, p=0.2, zero_masking=True)

    def chain(x: Tensor) -> Tensor:
        features = log_mel(add_noise(speed(x)))
        deviation, mean = torch.std_mean(features, 2, keepdim=True)
        return masks(((features - mean) / deviation)[:, None])[:, 0].mT

    return chain
