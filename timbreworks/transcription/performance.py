"""How a recording's notes are played: their pitch and level in each frame, and what kind of sound it is."""

from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F

from timbreworks.audio.clip import Clip
from timbreworks.audio.level import WORKING_RMS, at_rate_and_rms
from timbreworks.audio.pitch import frame_pitches
from timbreworks.audio.stft import BLOCK_FRAMES, Stft, magnitude
from timbreworks.audio.tuning import hertz_of
from timbreworks.memo import Memo
from timbreworks.transcription.network import HOP_SAMPLES, SAMPLE_RATE
from timbreworks.transcription.notes import Note, transcribe

_STFT = Stft(2048, HOP_SAMPLES, 1024)
_BENDS = torch.linspace(-1.2, 1.2, 49)  # the semitones about a note within which its pitch is sought
_HARMONICS = torch.arange(1, 9)
_AUDIBLE = 0.03  # of the mean power
_STEADY_FRAMES, _STEADY_SEMITONES = 10, 0.5
_TOGETHER_FRAMES = 3
_SOLO_AGREEMENT, _SOLO_CHORD_SHARE = 0.6, 0.35
_GLIDE_SEMITONES = 0.6  # in one frame
_SURE = 0.7
_SOLO_MUSICALITY, _CHORD_MUSICALITY, _SPEECH_PERIODIC_SHARE = 0.58, 0.82, 0.2


@dataclass(frozen=True, eq=False)
class PlayedNote:
    first: int
    pitches: torch.Tensor  # MIDI, for each frame
    levels: torch.Tensor  # the amplitude of its harmonics together, with the recording at the working level
    confidence: float

    @property
    def last(self) -> int:
        return self.first + len(self.pitches)

    @property
    def pitch(self) -> float:
        return float(self.pitches.median())


@dataclass(frozen=True, eq=False)
class Performance:
    transcription: list[Note]
    notes: list[PlayedNote]
    is_voiced: torch.Tensor  # for each frame: it is in a note, or has a period
    is_solo: bool  # one voice, whose notes then follow its every glide and never overlap
    pitched_share: float  # of the audible frames: those in a note
    periodic_share: float  # those whose period is that of a note, as with one voice
    musicality: (
        float  # the mean of the first and of the share in held notes: near 1 for music, 0.4 for speech
    )

    @property
    def is_music(self) -> bool:
        """A singer holds few notes still. Chords do, which tells them from drums that ring."""
        return self.musicality > (_SOLO_MUSICALITY if self.is_solo else _CHORD_MUSICALITY)

    @property
    def is_speech(self) -> bool:
        """Or another sound whose pitch never settles, such as a cry."""
        return self.musicality <= _SOLO_MUSICALITY and self.periodic_share > _SPEECH_PERIODIC_SHARE


def performance_of(clip: Clip, memo: Memo) -> Performance:
    """An engine and a scorer that share a `memo` transcribe the clip once."""
    return memo.get(("performance", clip), None, lambda: analyse_performance(clip))


def analyse_performance(clip: Clip, solo_polyphony: float = np.inf) -> Performance:
    """`solo_polyphony` is the most notes at a time, on average, that may still be taken for one voice."""
    wave = torch.from_numpy(at_rate_and_rms(clip, SAMPLE_RATE, WORKING_RMS))
    transcription = transcribe(clip)
    played = [_played(wave, note) for note in transcription]
    track, power = _pitch_and_power(wave)
    is_pitched, is_steady, is_tracked = torch.zeros(3, len(track), dtype=torch.bool)
    for note in played:
        span = slice(note.first, note.last)
        is_pitched[span] = True
        is_steady[span] |= _steady_frames(note.pitches)
        is_tracked[span] |= _follows(note, track)
    is_audible = power > _AUDIBLE * power.mean()
    pitched, steady, tracked = (
        float(mask[is_audible].sum() / is_audible.sum().clamp(min=1))
        for mask in (is_pitched, is_steady, is_tracked)
    )
    is_solo = tracked > _SOLO_AGREEMENT and _chord_share(played) < _SOLO_CHORD_SHARE
    is_solo &= sum(len(note.pitches) for note in played) <= solo_polyphony * max(1, int(is_pitched.sum()))
    played = _one_voice(played, track, is_tracked) if is_solo else played
    is_voiced, musicality = is_pitched | ~track.isnan(), (pitched + steady) / 2
    return Performance(transcription, played, is_voiced, is_solo, pitched, tracked, musicality)


def _played(wave: torch.Tensor, note: Note) -> PlayedNote:
    """Its pitch is where the sum of its harmonics is greatest."""
    spectra = magnitude(replace(_STFT, n_fft=4096)(wave, note.first, note.last)) * (4 / 1024)
    bins = hertz_of(note.pitch + _BENDS)[:, None] * _HARMONICS * (4096 / SAMPLE_RATE)
    below = bins.long().clamp(max=len(spectra) - 2)
    harmonics = torch.lerp(spectra[below], spectra[below + 1], (bins - below).clamp(max=1)[..., None])
    best = (harmonics.sum(1) * (1 - 0.1 * _BENDS[:, None] ** 2)).argmax(0)
    bends = F.pad(_BENDS[best][None], (1, 1), mode="replicate")[0].unfold(0, 3, 1).median(1).values
    levels = harmonics.norm(dim=1).gather(0, best[None])[0]
    return PlayedNote(note.first, note.pitch + bends, levels, note.confidence)


def _pitch_and_power(wave: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """For each frame. The pitch is that of its period, and NaN where it has none."""
    frames, pitches, powers = _STFT.frames(len(wave)), [], []
    for first in range(0, frames, BLOCK_FRAMES):
        spectra = _STFT(wave, first, min(first + BLOCK_FRAMES, frames)).T
        pitches.append(frame_pitches(spectra, _STFT, SAMPLE_RATE))
        powers.append(magnitude(spectra).square().sum(1))
    return torch.cat(pitches), torch.cat(powers)


def _follows(note: PlayedNote, track: torch.Tensor) -> torch.Tensor:
    return (track[note.first : note.last] - note.pitches).abs() < 1


def _steady_frames(pitches: torch.Tensor) -> torch.Tensor:
    is_near = (pitches - pitches.median()).abs() < _STEADY_SEMITONES
    return is_near & (is_near.sum() >= _STEADY_FRAMES)


def _chord_share(notes: list[PlayedNote]) -> float:
    """Of the clear notes, those that begin together with another."""
    onsets = np.array([note.first for note in notes if note.confidence > 0.6 and len(note.pitches) > 8])
    together = np.diff(onsets, prepend=-np.inf, append=np.inf) <= _TOGETHER_FRAMES
    return float(np.mean(together[1:] | together[:-1])) if len(onsets) else 0.0


def _one_voice(notes: list[PlayedNote], track: torch.Tensor, is_tracked: torch.Tensor) -> list[PlayedNote]:
    """Echoes and overtones are left out, and each note follows the pitch track up to the next one."""
    kept = [
        note
        for note in notes
        if _follows(note, track).sum() >= 2 or is_tracked[note.first : note.last].float().mean() < 0.3
    ]
    voice = []
    for note, limit in zip(kept, [*(note.first for note in kept[1:]), len(track)], strict=True):
        follows = _follows(note, track)
        leads_until = note.first + int(follows.nonzero().max()) if follows.any() else 0
        frames = max(2, max(limit, leads_until) - note.first)
        pitches = track[note.first : note.last].where(follows, note.pitches)[:frames].tolist()
        for pitch in track[note.first + len(pitches) : limit].tolist():
            if not abs(pitch - pitches[-1]) < _GLIDE_SEMITONES:
                break
            pitches.append(pitch)
        levels = note.levels[torch.arange(len(pitches)).clamp(max=len(note.levels) - 1)]
        voice.append(PlayedNote(note.first, torch.tensor(pitches), levels, max(note.confidence, _SURE)))
    return voice
